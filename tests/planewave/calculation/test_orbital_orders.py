"""Orbital orders in DFT+U: stating one, noticing that another may be lower, and searching for it."""

import json
import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io import write
from systems import ORBITAL_ORDER, zirconium_phosphide

import ksafbb
from ksafbb.cli import main
from ksafbb.core.convert import structure_of
from ksafbb.core.harmonics import of_l, solid_harmonics
from ksafbb.planewave.calculation import checkpointing, occupation_control, race
from ksafbb.planewave.calculation.open_shells import _formal_count, open_shells
from ksafbb.planewave.calculation.orbital_orders import OrbitalOrders
from ksafbb.planewave.calculation.search import SAME
from ksafbb.planewave.calculation.trial_descent import flip_gap
from ksafbb.planewave.energy.kohn_sham import KohnSham
from ksafbb.planewave.guess.orbital_order import _with_eigenvalues
from ksafbb.planewave.guess.refilling import _screening_shifts
from ksafbb.planewave.physics.settings import Settings
from ksafbb.planewave.solvers.shell_preconditioner import ShellPreconditioner
from ksafbb.symmetry import kpoints
from ksafbb.symmetry.space_group import IDENTITY, lattice_rotations

XY = [[1, 0, 0, 0, 0], [0] * 5]
TRIGONAL = [np.outer([1, 1, 0, 1, 0], [1, 1, 0, 1, 0]) / 3, [0] * 5]  # z^2 along [111]
FULL, EMPTY = [0.99] * 5, [0.05, 0.05, 0.2, 0.05, 0.2]


def solve(**options):
    return ksafbb.solve(zirconium_phosphide(), **ORBITAL_ORDER | options)


def octahedral(t2g, eg):
    return [t2g, t2g, eg, t2g, eg]


def energy_of(atoms, u=0.2, **options):
    settings = Settings(ecut=5, kmesh=(2, 2, 2), smearing=0.01, hubbard={atoms[0].symbol: ("d", u)}, **options)
    return KohnSham.of(structure_of(atoms), settings)


def planner(atoms, *spins):
    """Plan the orders of a metal whose magnetic atoms have these occupations, the majority spin's first."""
    ks, moments = energy_of(atoms), atoms.get_initial_magnetic_moments()
    matrices = np.array([np.diag(spin) for spin in spins])
    by_atom = {int(atom): matrices[:: int(np.sign(moments[atom]))] for atom in np.flatnonzero(moments)}
    return OrbitalOrders(ks, open_shells(ks.model, by_atom, has_gap=False)[0])


@pytest.fixture(scope="module")
def cubic():
    return solve(starts=1)


@pytest.fixture(scope="module")
def searched():
    return solve()


@pytest.fixture
def trials(monkeypatch):
    """Lists the occupations of each trial as it begins."""
    tried, original = [], occupation_control.refilled_descent

    def listing(known, solved, order, controls):
        tried.extend([order] * (order not in tried))  # a contender starts again after a restart
        return original(known, solved, order, controls)

    monkeypatch.setattr(occupation_control, "refilled_descent", listing)
    return tried


@pytest.mark.parametrize(
    ("up", "down", "has_gap", "counts"),
    [
        pytest.param(FULL, octahedral(0.99, 0.2), True, None, id="d8"),
        pytest.param(FULL, EMPTY, True, None, id="d5"),
        pytest.param(octahedral(0.95, 0.6), EMPTY, True, None, id="covalent d3"),
        pytest.param(octahedral(0.97, 0.45), octahedral(0.97, 0.45), True, None, id="low-spin d6"),
        pytest.param(octahedral(0.3, 0.45), octahedral(0.3, 0.45), True, None, id="covalent d0"),
        pytest.param(FULL, octahedral(0.34, 0.12), False, (5, 1), id="metallic d6"),
        pytest.param(FULL, octahedral(0.68, 0.2), False, (5, 2), id="metallic d7"),
        pytest.param(octahedral(0.45, 0.33), octahedral(0.1, 0.3), False, (1, 0), id="covalent metallic d1"),
        pytest.param(octahedral(0.99, 0.65), EMPTY, False, (4, 0), id="metallic d4"),
        pytest.param(FULL, [0.99, 0.03, 0.1, 0.03, 0.1], True, (5, 1), id="one of three t2g"),
        pytest.param(FULL, [0.99, 0.99, 0.99, 0.03, 0.1], True, (5, 3), id="excited d8"),
    ],
)
def test_the_signs_of_other_minima(up, down, has_gap, counts):
    model = energy_of(zirconium_phosphide()).model
    shells, _ = open_shells(model, {0: np.array([np.diag(up), np.diag(down)])}, has_gap)
    assert [shell.counts for shell in shells] == [counts] * bool(counts)


@pytest.mark.parametrize(
    ("formula", "l", "count"),
    [("FeO", 2, 6), ("LiFePO4", 2, 6), ("LaTiO3", 2, 1), ("KCuF3", 2, 9), ("ZnCr2O4", 2, 3), ("ReO3", 2, 1),
    ("CeN", 3, 1), ("UO2", 3, 2), ("Fe3O4", 2, None), ("FeAl", 2, None)],
)  # fmt: skip
def test_formal_oxidation_states(formula, l, count):
    symbols = tuple(Atoms(formula).symbols)
    (ion,) = {*symbols} & {"Fe", "Ti", "Cu", "Cr", "Re", "Ce", "U"}
    assert _formal_count(SimpleNamespace(structure=SimpleNamespace(symbols=symbols), net_charge=0), ion, l) == count


def test_a_tetrahedron_fills_e_before_t2():
    model = energy_of(bulk("ZrP", "zincblende", a=5.8)).model
    for down, is_open in ((octahedral(0.2, 0.99), False), (octahedral(0.99, 0.2), True)):
        assert bool(open_shells(model, {0: np.array([np.diag(FULL), np.diag(down)])}, True)[0]) == is_open


@pytest.mark.parametrize("turn", [0, 37])
def test_one_t2g_electron_has_three_orders_however_the_crystal_is_turned(turn):
    atoms = zirconium_phosphide()
    atoms.rotate(turn, (1, 2, 3), rotate_cell=True)
    bonds = atoms.cell.array.sum(axis=0) - 2 * atoms.cell.array
    lobes = solid_harmonics(2, bonds)[of_l(2)]
    eg = lobes @ np.linalg.pinv(lobes, rcond=1e-8)
    ks = energy_of(atoms)
    shells, _ = open_shells(ks.model, {0: np.array([0.35 * np.eye(5) - 0.2 * eg, 0.1 * eg])}, False)
    orders = OrbitalOrders(ks, shells).uniform(False)
    groups = [
        KohnSham.of(ks.model.structure, replace(ks.basis.settings, hubbard_occupations=order)).basis.symmetry.order
        for order in orders
    ]
    assert groups == [16, 12, 8]  # D4h, D3d and D2h
    assert max(abs(order[0] @ eg).max() for order in orders) < 1e-8


def test_an_e_g_electron_is_offered_both_tetragonal_orbitals():
    orders = planner(zirconium_phosphide(), octahedral(0.99, 0.6), EMPTY).uniform(False)
    filled = [order[0][0][2::2, 2::2] for order in orders if order[0][0].trace() > 3.5]
    angles = [np.arctan2(2 * n[0, 1], n[0, 0] - n[1, 1]) for n in filled]
    assert sorted(np.cos(3 * np.array(angles))) == pytest.approx([-1, 1])  # like x^2 - y^2, and like z^2


def test_a_slightly_bent_octahedron_is_offered_a_trigonal_orbital():
    atoms = zirconium_phosphide()
    atoms.positions[1, 0] += 0.1
    orders = planner(atoms, octahedral(0.35, 0.15), EMPTY).uniform(False)
    assert any(np.diag(order[0][0]) == pytest.approx(octahedral(1 / 3, 0), abs=0.1) for order in orders)


def test_a_trigonal_site_is_offered_the_other_diagonals_of_its_octahedron():
    atoms = zirconium_phosphide()
    atoms.set_cell(atoms.cell.array @ (np.eye(3) + 0.003), scale_atoms=True)
    orders = planner(atoms, octahedral(0.35, 0.15), EMPTY).uniform(False)
    overlaps = [np.sum(order[0][0] * TRIGONAL[0]) for order in orders]
    assert all(any(abs(overlap - wanted) < 0.02 for overlap in overlaps) for wanted in (1, 1 / 9))


def test_a_u_that_only_marks_a_shell_begins_no_search():
    matrices = {0: np.array([np.diag(octahedral(0.35, 0.15)), np.diag(EMPTY)])}
    assert not open_shells(energy_of(zirconium_phosphide(), u=1e-9).model, matrices, False)[0]


@pytest.mark.parametrize(("spin", "is_down"), [(None, True), (-1, True), (1, False)])
def test_a_fixed_moment_goes_before_the_sign_of_the_initial_ones(spin, is_down):
    model = energy_of(Atoms(zirconium_phosphide(), magmoms=[-1, 0]), spin=spin).model
    (shell,), _ = open_shells(model, {0: np.array([np.diag(octahedral(0.35, 0.15)), np.diag(EMPTY)])}, False)
    assert shell.is_down == is_down


def test_the_orders_of_an_antiferromagnet_keep_its_spins():
    atoms = zirconium_phosphide().repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments([1, 0, -1, 0])
    orders = planner(atoms, octahedral(0.35, 0.15), EMPTY)
    uniform = orders.uniform(False)
    assert len(uniform) > 2 and all(np.allclose(order[0], order[2][::-1]) for order in uniform)
    alternating = [variant for order in uniform for variant in orders.alternating(order)]
    assert alternating and not any(np.allclose(order[0], order[2][::-1]) for order in alternating)
    for order in uniform + alternating:
        assert np.einsum("asmm->as", [order[0], order[2]]) == pytest.approx(np.eye(2))


def test_a_low_spin_ion_is_offered_hunds_filling_too():
    orders = planner(zirconium_phosphide(), octahedral(0.99, 0.65), octahedral(0.99, 0.1)).uniform(False)
    assert {tuple(np.einsum("smm->s", order[0]).round()) for order in orders} >= {(5, 2), (4, 3)}


@pytest.mark.parametrize(("formula", "is_offered"), [("NiP", True), ("CoO", False)])
def test_only_a_highly_charged_ion_is_offered_an_electron_of_its_ligands(formula, is_offered):
    atoms = Atoms(bulk(formula, "rocksalt", a=4.4), magmoms=[3, 0])
    orders = planner(atoms, FULL, octahedral(0.68, 0.2))
    counts = {tuple(np.einsum("smm->s", order[0]).round()) for order in orders.reduced(orders.found())}
    assert counts == ({(5, 3)} if is_offered else set())


def test_a_trial_is_given_up_only_when_it_is_clearly_behind():
    leader = [(0.030, 0.5), (0.008, 0.25), (0.002, 0.05)]
    pace = race.with_course(race.with_course([], leader), [(0.020, 0.5), (0.009, 0.2)])
    assert pace == [0.020, 0.008, 0.002]

    def is_lost(gap, steps=3, pace=pace):
        return race.is_lost([(energy + gap, residual) for energy, residual in leader[:steps]], 1, pace, 0.002)

    assert is_lost(0.003) and not is_lost(0.0003)
    assert is_lost(0.03, steps=2) and not is_lost(0.01, steps=2)  # the first steps have a wider margin
    assert not is_lost(0.003, pace=[]) and is_lost(0.03, pace=[])  # another configuration has the wider margin


@pytest.mark.parametrize(("occupation", "gap"), [(0.6, 0.01), (1.0, 0.3)])
def test_a_partly_filled_band_has_room_for_an_electron_of_the_other_spin(occupation, gap):
    ks = energy_of(zirconium_phosphide())
    levels, occupations = [[-0.5, -0.01, 0.4], [-0.5, 0.0, 0.29]], [[1, 1, 0], [1, occupation, 0]]
    levels, occupations = (
        [np.tile(by_spin[stack.spin], (len(stack.spheres.kpoints), 1)) for stack in ks.basis.stacks]
        for by_spin in (levels, occupations)
    )
    assert flip_gap(ks, SimpleNamespace(levels=levels, occupations=occupations)) == pytest.approx(gap)


@pytest.mark.slow
def test_a_search_that_is_killed_after_its_last_trial_still_moves_the_carriers(searched, monkeypatch, tmp_path):
    module, states = occupation_control.spin_transfer, []

    def killed_once(ks, *arguments, lower_state=module.lower_state):
        states.append(ks.basis.settings.hubbard_occupations)
        if len(states) == 1:
            raise KeyboardInterrupt
        return lower_state(ks, *arguments)

    monkeypatch.setattr(occupation_control.Progress, "may_flip", True)
    monkeypatch.setattr(module, "lower_state", killed_once)
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=(path := tmp_path / "run.h5"))
    assert checkpointing.has_starts_left(path)
    assert ksafbb.restart(path).e_free == pytest.approx(searched.e_free, abs=SAME)
    assert len(states) == 2 and states[0] == states[1] and not checkpointing.has_starts_left(path)


@pytest.mark.slow
def test_contenders_that_are_not_held_in_memory_give_the_same_order(searched):
    assert solve(max_memory=4000).e_free == pytest.approx(searched.e_free, abs=SAME)


def test_the_search_ends_no_higher_than_any_t2g_orbital(cubic, searched, trials):
    stated = [solve(hubbard_occupations={"Zr": spins}) for spins in (XY, TRIGONAL)]
    assert not trials and [len(mf.minima) for mf in stated] == [1, 1]
    assert np.diag(stated[0].occupation_matrices[0][0]).argmax() == 0
    assert searched.converged and searched.e_free < min(mf.e_free for mf in stated) + 1e-7 < cubic.e_free - 1e-3
    assert [minimum.e_free for minimum in searched.minima] == pytest.approx([searched.e_free, cubic.e_free], abs=1e-7)


def offer_only_xy(monkeypatch):
    monkeypatch.setattr(OrbitalOrders, "uniform", lambda *_: [{0: np.array([np.diag(spin) for spin in XY], float)}])


def test_an_order_that_symmetry_holds_on_a_saddle_is_left(searched, monkeypatch):
    offer_only_xy(monkeypatch)
    lowest, saddle, _ = solve().minima
    assert lowest.e_free == pytest.approx(searched.e_free, abs=1e-6) and saddle.e_free > lowest.e_free + 1e-3
    assert len(searched.kpts) < 8  # a minimum keeps its symmetry


@pytest.mark.slow
def test_a_search_that_is_killed_before_it_turns_the_orbitals_still_leaves_the_saddle(searched, monkeypatch, tmp_path):
    def kill(*_):
        raise KeyboardInterrupt

    offer_only_xy(monkeypatch)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(occupation_control, "after_turning", kill)
        solve(checkpoint=(path := tmp_path / "run.h5"))
    assert checkpointing.has_starts_left(path)
    assert solve(init_guess=path).e_free == pytest.approx(searched.e_free, abs=1e-6)
    assert ksafbb.restart(path).e_free == pytest.approx(searched.e_free, abs=1e-6)
    assert not checkpointing.has_starts_left(path)


@pytest.mark.slow
def test_scf_warns_and_keeps_the_symmetry_if_it_goes_back_to_the_saddle(monkeypatch):
    offer_only_xy(monkeypatch)
    saddle = solve(hubbard_occupations={"Zr": XY})
    with pytest.warns(UserWarning, match="SCF has left again"):
        found = solve(solver="scf")
    assert found.e_free == pytest.approx(saddle.e_free, abs=1e-6) and len(found.kpts) == len(saddle.kpts)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"spin": 1}, {"spin": 1, "smearing": None}])
def test_the_search_works_with_a_fixed_moment(options):
    assert solve(**options).e_free < solve(hubbard_occupations={0: TRIGONAL}, **options).e_free + 1e-6


@pytest.mark.slow
def test_the_shells_preconditioner_saves_steps_on_the_whole_and_leaves_the_energy(searched, monkeypatch):
    def evaluations(yz, xz):
        orbital = np.array([1, yz, 0, xz, 0]) / np.linalg.norm([1, yz, xz])
        mf = solve(hubbard_occupations={0: [np.outer(orbital, orbital), [0] * 5]})
        assert mf.e_free == pytest.approx(searched.e_free, abs=1e-6)
        return mf.evaluations

    tilts = [(0.5, 0.5), (0.8, 0.8), (0.7, 0.4), (1, 0.6), (0.3, 0.1)]  # a single count varies by a third
    preconditioned = sum(evaluations(*tilt) for tilt in tilts)
    monkeypatch.setattr(ShellPreconditioner, "correct", lambda *_: None)
    assert preconditioned < sum(evaluations(*tilt) for tilt in tilts)


def test_screening_shifts_solve_a_linear_response():
    response, compliances, bare = np.array([[9.0, -1.0], [-1.0, 6.0]]), np.array([2.0, 4.0]), np.array([0.5, -0.4])
    shifts = _screening_shifts(lambda shifts: bare - response @ shifts, compliances)
    assert shifts == pytest.approx(np.linalg.solve(response + np.diag(compliances), bare), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("points", [{}, {"kshift": (1, 1, 1)}])
def test_a_subgroup_gives_the_energy_that_no_symmetry_gives_on_the_same_kpoints(points):
    reduced = solve(hubbard_occupations={0: TRIGONAL}, **points)
    if points:  # the stars of the shifted mesh under the cubic group
        stars = kpoints.with_stars(kpoints.regular((2, 2, 2), (1, 1, 1)), lattice_rotations(reduced.structure.cell))
        points = {"kmesh": None, "kpoints": kpoints.irreducible(stars, IDENTITY.rotations)}
    whole = solve(hubbard_occupations={0: TRIGONAL}, symmetry=False, **points)
    assert len(reduced.kpts) < len(whole.kpts) and reduced.e_free == pytest.approx(whole.e_free, abs=1e-5)


@pytest.mark.slow
def test_scf_gets_the_same_order(searched):
    assert solve(solver="scf").e_free == pytest.approx(searched.e_free, abs=1e-6)


def test_later_runs_keep_the_order_and_do_not_search(searched, trials):
    scanner, stretched = pickle.loads(pickle.dumps(searched)).as_scanner(), zirconium_phosphide()
    stretched.set_cell(1.002 * stretched.cell, scale_atoms=True)
    scanner(stretched)
    assert not trials and abs(scanner.occupation_matrices[0] - searched.occupation_matrices[0]).max() < 0.02


@pytest.mark.filterwarnings("ignore:not converged")
def test_a_geometry_that_has_not_converged_hands_the_order_on(searched):
    scanner, stretched = searched.as_scanner(), zirconium_phosphide()
    stretched.set_cell(1.002 * stretched.cell, scale_atoms=True)
    scanner.max_cycle, order = 1, searched.solved_problem[1].hubbard_occupations
    for _ in range(2):
        scanner(stretched)
        assert not scanner.converged and order and scanner.solved_problem[1].hubbard_occupations == order


@pytest.mark.parametrize("stage", [*occupation_control._STAGES[1:], "turning", "done", "declined"])
def test_a_checkpoint_is_unfinished_at_every_stage_of_trials(stage, monkeypatch):
    monkeypatch.setattr(checkpointing, "saved_search", lambda _: {"pending": [], "orbital": {"stage": stage}})
    assert checkpointing.has_starts_left("run.h5") == (stage not in ("done", "declined"))


@pytest.mark.slow
def test_a_killed_search_goes_on_with_the_trials_that_are_left(searched, cubic, trials, tmp_path):
    def kill(_):
        if len(trials) == 2:
            raise KeyboardInterrupt

    path = tmp_path / "run.h5"
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=path, callback=kill)
    assert checkpointing.has_starts_left(path)
    for mf in (ksafbb.restart(path), solve(checkpoint=path), solve(init_guess=path)):
        assert mf.e_free == pytest.approx(searched.e_free, abs=SAME)
    assert len(trials) == len({json.dumps(order) for order in trials}) == 3 and not checkpointing.has_starts_left(path)
    with pytest.raises(ValueError, match="did not start from these hubbard_occupations"):
        solve(init_guess=path, hubbard_occupations={0: np.array(XY) / 2})


@pytest.mark.slow
def test_a_checkpoint_of_one_start_is_searched_once_that_is_asked_for(searched, cubic, tmp_path):
    solve(checkpoint=(path := tmp_path / "run.h5"), starts=1)
    for mf in (ksafbb.restart(path), solve(init_guess=path), solve(checkpoint=path, starts=1)):
        assert mf.e_free == pytest.approx(cubic.e_free, abs=SAME)
    assert solve(checkpoint=path).e_free == pytest.approx(searched.e_free, abs=SAME)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:not converged", "ignore:.*does not fit these k-points")
@pytest.mark.parametrize(
    "earlier", [{"max_cycle": 3}, {"kmesh": (1, 1, 2), "starts": 1}, {"hubbard": {"Zr": ("4d", 1e-9)}, "starts": 1}]
)
def test_a_guess_that_has_chosen_no_order_leaves_the_search_on(earlier, searched, tmp_path):
    solve(checkpoint=(path := tmp_path / "run.h5"), **earlier)
    assert solve(init_guess=path).e_free == pytest.approx(searched.e_free, abs=1e-5)


@pytest.mark.slow
def test_more_starts_in_a_second_run_begin_with_the_search(searched):
    assert solve(starts=1).run(starts=2).e_free < searched.e_free + SAME


@pytest.mark.slow
def test_a_command_with_no_time_gets_through_the_search_by_repetition(searched, trials, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("zrp.xyz", zirconium_phosphide())
    flags = "--ecut 6 --kmesh 2 2 2 --smearing 0.003 --pseudo Zr:gth-pade-q4 --hubbard Zr:4d:0.25 --json"
    command = ["run", "zrp.xyz", *flags.split()]
    for _ in range(80):
        capsys.readouterr()
        if not main([*command, "--max-seconds", "0", "--checkpoint", "run.h5"]):
            break
    assert json.loads(capsys.readouterr().out)["e_free"] == pytest.approx(searched.e_free, abs=1e-6)
    assert len(trials) == 3
    assert not main([*command, "--hubbard-occupations", json.dumps({"Zr": XY})]) and len(trials) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the relaxation has not converged")
@pytest.mark.parametrize("stated", [None, {0: np.array(XY)}])
def test_a_relaxation_chooses_once_and_the_cell_follows_the_order(stated, trials):
    relaxed = ksafbb.relax(zirconium_phosphide(), cell=True, max_steps=1, hubbard_occupations=stated, **ORBITAL_ORDER)
    assert len(trials) == (0 if stated else 3) and len(relaxed.steps) == 2
    assert abs(Atoms(cell=relaxed.steps[1]["cell"]).cell.angles() - 60).max() > 0.01
    assert np.ptp(np.linalg.eigvalsh(relaxed.mean_field.occupation_matrices[0][0])) > 0.3


@pytest.mark.slow
def test_bands_have_the_levels_of_the_ordered_state(searched):
    fractions = searched.kpts @ searched.structure.cell.T / (2 * np.pi)
    bands = searched.band_structure(fractions, bands=5).energies
    assert bands == pytest.approx(np.sort(searched.mo_energy)[..., :5] * 27.211386, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hubbard_occupations": {"Zr": [1, 0, 0, 0, 0]}}, "occupations of both spins"),
        ({"hubbard_occupations": "Zr:xy"}, "occupations of both spins"),
        ({"hubbard_occupations": {"Zr": 0.1j + np.array(XY)}}, "real numbers"),
        ({"hubbard_occupations": {"Zr": [[2, 0, 0, 0, 0], [0] * 5]}}, "outside 0 to 1"),
        ({"hubbard_occupations": {"Zr": [np.triu(np.full((5, 5), 0.1)), [0] * 5]}}, "not symmetric"),
        ({"hubbard_occupations": {"Zr": [[0] * 7] * 2}}, "7 orbitals, and its shell has 5"),
        ({"hubbard_occupations": {"P": XY}}, "hubbard gives it no shell"),
        ({"hubbard_occupations": {2: XY}}, "no such atom"),
        ({"hubbard_occupations": {"Zr": XY}, "hubbard": None}, "needs hubbard"),
        ({"hubbard_occupations": {"Zr": XY}, "init_guess": "random"}, "cannot go with hubbard_occupations"),
    ],
)
def test_bad_occupations_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**options)


def test_unequal_spins_need_a_polarised_run():
    atoms = Atoms(zirconium_phosphide(), magmoms=[0, 0])
    with pytest.raises(ValueError, match="unequal spins"):
        ksafbb.solve(atoms, hubbard_occupations={"Zr": XY}, **ORBITAL_ORDER)


def test_a_stated_eigenvalue_replaces_the_one_at_its_place():
    assert _with_eigenvalues(np.diag([0.5, 0.1, 0.3]), {1: 1.0}) == pytest.approx(np.diag([0.5, 0.1, 1.0]))
    assert _with_eigenvalues(np.diag([0.26, 0.25, 0.26]), {2: 1.0}) == pytest.approx(np.diag([0.26, 1.0, 0.26]))


FERROUS_OXIDE = """&control pseudo_dir='{folder}' /
&system ibrav=5, celldm(1)=5.85, celldm(4)=0.49, nat=2, ntyp=2, ecutwfc=36, ecutrho=200, nspin=2,
 starting_magnetization(1)=0.3, occupations='smearing', degauss=0.005, {stated} /
&electrons conv_thr=1e-8 /
ATOMIC_SPECIES
Fe 56 Fe.pbe-spn-kjpaw_psl.0.2.1.UPF
O 16 O.pbe-n-kjpaw_psl.0.1.UPF
ATOMIC_POSITIONS crystal
Fe 0 0 0
O 0.5 0.5 0.5
K_POINTS automatic
2 2 2 0 0 0
HUBBARD ortho-atomic
U Fe-3d 5.0
"""
INSULATOR = -370.66818685 / 2  # from pw.x 7.5 with starting_ns_eigenvalue(5,2,1)=1. Without it, pw.x ends as a metal


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ecut_density")
def test_ferrous_oxide_is_pw_xs_insulator_if_that_is_stated_and_else_no_higher(tables, trials, tmp_path):
    def energy(stated):
        (tmp_path / "job.in").write_text(FERROUS_OXIDE.format(folder=tables / "pseudos/sssp", stated=stated))
        return ksafbb.solve(tmp_path / "job.in").e_free

    assert energy("starting_ns_eigenvalue(5,2,1)=1") == pytest.approx(INSULATOR, abs=2e-5) and not trials
    assert energy("") < INSULATOR + 2e-5 and trials


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ecut")
def test_the_ligand_holes_of_nickel_trifluoride_take_the_spin_that_is_lower(tables, tmp_path):
    atoms = Atoms("NiF3", scaled_positions=[[0] * 3, *np.eye(3) / 2], cell=[3.75] * 3, pbc=True, magmoms=[3, 0, 0, 0])
    options = {"ecut": 14, "ecut_density": 70, "kmesh": (2, 2, 2), "smearing": 0.0025, "smearing_method": "gaussian"}
    options |= {"pseudo": tables / "pseudos/sssp", "hubbard": {"Ni": ("3d", 6 / units.Hartree)}}
    searched = ksafbb.solve(atoms, checkpoint=tmp_path / "run.h5", **options)
    lowest, first = searched.minima
    assert lowest.e_free == pytest.approx(-244.277139, abs=2e-6)  # the lowest of the scan of diagonal occupations
    assert (lowest.magnetic_moments[1:] < 0).all() and (first.magnetic_moments[1:] > 0).all()
    assert ksafbb.restart(tmp_path / "run.h5").e_free == pytest.approx(lowest.e_free, abs=SAME)
