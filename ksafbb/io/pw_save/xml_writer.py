"""Writes data-file-schema.xml after Quantum ESPRESSO's schema of May 2025 (github.com/QEF/qeschemas).

Where release 6.7 looks for an element in another place, and the schema allows that too, it stands in both.
"""

import re
import time
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from ... import __version__
from ...stiefel.algebra import Array
from ...symmetry.espresso import atom_images
from ...symmetry.kpoints import KPoints
from .clock import Timing
from .record import Control, Crystal, FftGrid, GroundState, Levels, Method, Relaxation, Setup, Species

PW_VERSION = "7.5"  # whose files these are like
_NAMESPACE = "http://www.quantum-espresso.org/ns/qes"
_ALTERNATIVE_AXES = {
    -3: "b:a-b+c:-c",
    -5: "3fold-111",
    -9: "-b:a:c",
    91: "bcoA-type",
    -12: "unique-axis-b",
    -13: "unique-axis-b",
}
_ENERGIES = {"hartree": "ehart", "xc": "etxc", "ewald": "ewald", "smearing": "demet", "field": "efieldcorr"}
KBAR = 294210.15697  # in a hartree / bohr^3
_IN_A_LINE = 3  # numbers: Quantum ESPRESSO's own parser cannot read long lines
_ION_DYNAMICS = {"relax": "bfgs", "vc-relax": "bfgs", "md": "verlet"}


def _word(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float):
        return f"{value + 0.0:.16E}"
    return escape(re.sub("[^ -~\xa0-\ud7ff]", " ", str(value)), quote=False).replace('"', "&quot;")


def _element(tag: str, content: Any = "", /, **attributes: Any) -> str:
    """Return an element whose content is a value, an array, or a list of elements. None leaves anything out."""
    if content is None:
        return ""
    if isinstance(content, list):
        text = "\n" + "".join(content)
    elif isinstance(content, np.ndarray):
        words = [f"{x + 0.0:.16E}" if isinstance(x, float) else str(x) for x in content.ravel().tolist()]
        lines = [" ".join(words[start : start + _IN_A_LINE]) for start in range(0, len(words), _IN_A_LINE)]
        text = lines[0] if len(lines) == 1 else "\n".join(["", *lines, ""])
    else:
        text = _word(content)
    stated = "".join(f' {name}="{_word(value)}"' for name, value in attributes.items() if value is not None)
    return f"<{tag}{stated}>{text}</{tag}>\n"


def _elements(**contents: Any) -> list[str]:
    return [_element(tag, content) for tag, content in contents.items()]


def _matrix(tag: str, rows: Array | None, **attributes: Any) -> str:
    """Our rows are Fortran's columns."""
    return "" if rows is None else _element(tag, rows, rank=2, dims=f"{rows.shape[1]} {len(rows)}", **attributes)


def _species(crystal: Crystal, method: Method, **attributes: Any) -> str:
    """List the input's species, which later inputs refer to by number. One without atoms borrows another's file."""

    def entry(one: Species) -> str:
        stated = one.magnetisation if method.spins == 2 or method.spinors else None
        polar, azimuth = np.radians(one.angles).tolist() if method.spinors else (None, None)
        spin = _elements(starting_magnetization=stated, spin_teta=polar, spin_phi=azimuth)
        return _element("species", [*_elements(mass=one.mass, pseudo_file=one.file_name), *spin], name=one.label)

    entries = [*map(entry, crystal.species)]
    for place, label, mass in crystal.unused:
        entries.insert(place, entry(Species(label, mass, crystal.species[0].file_name)))
    return _element("atomic_species", entries, ntyp=len(entries), **attributes)


def _structure(crystal: Crystal, **attributes: Any) -> str:
    rows = enumerate(zip(crystal.labels, crystal.positions, strict=True), 1)
    atoms = [_element("atom", position, name=label, index=index) for index, (label, position) in rows]
    return _element(
        "atomic_structure",
        _elements(atomic_positions=atoms, cell=_elements(a1=crystal.cell[0], a2=crystal.cell[1], a3=crystal.cell[2])),
        nat=len(atoms),
        alat=crystal.alat,
        bravais_index=9 if crystal.ibrav == 91 else abs(crystal.ibrav) or None,
        alternative_axes=_ALTERNATIVE_AXES.get(crystal.ibrav),
        **attributes,
    )


def _hubbard(setup: Setup, state: GroundState | None) -> Iterator[str]:
    shells = {one.label: one.hubbard for one in setup.crystal.species if one.hubbard}
    yield _element("lda_plus_u_kind", 2 if setup.method.hubbard_v else 0)
    for label, shell in shells.items():
        electrons = _element("channel_occ", float(shell.electrons), specie=label, label=shell.label, index=1)
        yield _element("Hubbard_Occ", [electrons], channels=1, specie=label)
    for name in ("J0", "alpha", "beta") if setup.method.hubbard_v else ("U", "J0", "alpha", "beta"):
        values = {label: float(getattr(shell, name.lower())) for label, shell in shells.items()}
        for label, value in values.items() if name == "U" or any(values.values()) else ():
            yield _element(f"Hubbard_{name}", value, specie=label, label=shells[label].label)
    labels, of_spinors = setup.crystal.labels, []
    for atom, neighbour, v in setup.method.hubbard_v:
        first, second = labels[atom], labels[neighbour % len(labels)]
        ends = {"specie1": first, "index1": atom + 1, "label1": shells[first].label}
        yield _element("Hubbard_V", v, **ends, specie2=second, index2=neighbour + 1, label2=shells[second].label)
    for atom, matrices in state.occupation_matrices.items() if state else ():
        names = {"specie": labels[atom], "label": shells[labels[atom]].label}
        if setup.method.spinors:
            moduli = abs(np.block([[*blocks] for blocks in matrices]))
            of_spinors.append(_matrix("Hubbard_ns_nc", moduli, order="F", **names, spin=1, index=atom + 1))
            continue
        for spin, matrix in enumerate(matrices, 1):
            yield _matrix("Hubbard_ns", matrix, order="F", **names, spin=spin, index=atom + 1)
    yield _element("U_projection_type", setup.method.hubbard_projectors)
    yield from of_spinors


def _dispersion_energy(terms: Mapping[str, float]) -> float | None:
    return terms.get("d2", terms.get("d3"))


def _van_der_waals(setup: Setup, energy: float | None) -> list[str]:
    """List the dispersion correction and the nonlocal correlation. C6 is in rydberg bohr^6."""
    d2, d3 = setup.method.d2, setup.method.d3
    parts = _elements(
        vdw_corr="grimme-d2" if d2 else "dft-d3" if d3 else "none",
        dftd3_version=d3 and d3[0],
        dftd3_threebody=d3 and d3[1],
        non_local_term=setup.method.nonlocal_term,
        total_energy_term=energy,
        london_s6=d2 and d2.s6,
        london_rcut=d2 and d2.cutoff,
    )
    pairs = zip(setup.crystal.species, d2.c6, strict=True) if d2 else ()
    return parts + [_element("london_c6", 2 * c6, specie=one.label) for one, c6 in pairs]


def _functional(setup: Setup, state: GroundState | None) -> str:
    method = setup.method
    parts = [_element("functional", method.functional)]
    if exchange := method.exchange:
        grid = _element("qpoint_grid", **dict(zip(("nqx1", "nqx2", "nqx3"), exchange.qmesh, strict=True)))
        figures = _elements(
            ecutfock=exchange.cutoff,
            exx_fraction=exchange.fraction,
            screening_parameter=exchange.screening or None,
            exxdiv_treatment=exchange.divergence,
            x_gamma_extrapolation=exchange.gamma_extrapolation,
        )
        parts.append(_element("hybrid", [grid, *figures]))
    if method.hubbard_projectors:
        parts.append(_element("dftU", [*_hubbard(setup, state)], new_format=True))
    if method.d2 or method.d3 or method.nonlocal_term:
        parts.append(_element("vdW", _van_der_waals(setup, _dispersion_energy(state.terms) if state else None)))
    return _element("dft", parts)


def _spin(method: Method) -> list[str]:
    return _elements(lsda=method.spins == 2, noncolin=method.spinors, spinorbit=method.spin_orbit)


def _stated_occupations(method: Method) -> list[str]:
    return [
        _element(
            "inputOccupations", np.array(row, float), size=len(row), ispin=spin, spin_factor=float(method.capacity)
        )
        for spin, row in enumerate(method.stated_occupations or (), 1)
    ]


def _smearing(method: Method) -> str:
    return _element("smearing", method.smearing if method.occupations == "smearing" else None, degauss=method.width)


def _listed(crystal: Crystal, kpoints: KPoints) -> list[str]:
    rows = zip(kpoints.points @ crystal.reciprocal, kpoints.weights.tolist(), strict=True)
    return [_element("k_point", point, weight=weight) for point, weight in rows]


def _stated_kpoints(setup: Setup) -> list[str]:
    sampling = setup.sampling
    if sampling.stated:
        return [_element("nk", len(sampling.stated.points)), *_listed(setup.crystal, sampling.stated)]
    numbers = zip(("nk1", "nk2", "nk3", "k1", "k2", "k3"), (*sampling.mesh, *sampling.shift), strict=True)
    return [_element("monkhorst_pack", "Monkhorst-Pack", **dict(numbers))]


def _boundary(method: Method) -> str:
    name = "2D" if method.isolated == "2d" else "martyna_tuckerman"
    return _element("boundary_conditions", _elements(assume_isolated=name) if method.isolated else None)


def _control(control: Control) -> list[str]:
    return _elements(
        title=control.title,
        calculation=control.calculation,
        restart_mode="restart" if control.restart else "from_scratch",
        prefix=control.prefix,
        pseudo_dir=control.pseudo_dir,
        outdir=control.outdir,
        stress=control.stress,
        forces=control.forces,
        wf_collect=True,
        disk_io="minimum" if control.disk_io == "minimal" else control.disk_io,
        max_seconds=int(min(max(control.max_seconds, 1), 2**31 - 1)),
        nstep=max(control.max_steps, 1),
        etot_conv_thr=control.energy_thr,
        forc_conv_thr=control.force_thr,
        press_conv_thr=control.pressure_thr,
        verbosity="high" if control.verbose else "low",
        print_every=100000,
        fcp=False,
        rism=False,
    )


def _electron_control(control: Control) -> list[str]:
    """Give pw.x's defaults for mixing and diagonalisation, which we do not use, and which the schema demands."""
    return _elements(
        diagonalization="davidson",
        mixing_mode="plain",
        mixing_beta=0.7,
        conv_thr=control.conv_thr,
        mixing_ndim=8,
        max_nstep=max(control.max_iterations, 1),
        real_space_q=False,
        real_space_beta=False,
        tq_smoothing=False,
        tbeta_smoothing=False,
        diago_thr_init=0.0,
        diago_full_acc=control.full_accuracy,
    )


def _field(method: Method) -> list[str] | None:
    if not (sawtooth := method.sawtooth):
        return None
    return _elements(
        electric_potential="sawtooth_potential",
        dipole_correction=bool(sawtooth.corrects),
        electric_field_direction=sawtooth.axis + 1,
        potential_max_position=float(sawtooth.start),
        potential_decrease_width=float(sawtooth.width),
        electric_field_amplitude=float(sawtooth.field),
    )


def _input(control: Control, setup: Setup, start: Crystal) -> list[str]:
    method, moves_cell = setup.method, control.calculation == "vc-relax"
    filling = _elements(tot_charge=method.charge, tot_magnetization=method.fixed_moment, occupations=method.occupations)
    flags = {"nosym": setup.nosym, "nosym_evc": False, "noinv": not setup.time_reversal, "no_t_rev": False}
    return [
        _element("control_variables", _control(control)),
        _species(start, method),
        _structure(start),
        _functional(setup, None),
        *_elements(
            spin=_spin(method),
            bands=[_element("nbnd", setup.bands), _smearing(method), *filling, *_stated_occupations(method)],
            basis=_elements(gamma_only=method.gamma_only, ecutwfc=method.ecut, ecutrho=method.ecut_density),
            electron_control=_electron_control(control),
            k_points_IBZ=_stated_kpoints(setup),
            ion_control=_elements(ion_dynamics=_ION_DYNAMICS.get(control.calculation, "none")),
            cell_control=_elements(
                cell_dynamics="bfgs" if moves_cell else "none",
                pressure=control.pressure / KBAR,
                cell_do_free=control.cell_dofree if moves_cell else None,
            ),
            symmetry_flags=_elements(**flags, force_symmorphic=setup.symmorphic, use_all_frac=False),
        ),
        _boundary(method),
        _matrix("free_positions", None if start.fixed is None or not start.fixed.any() else 1 - start.fixed),
        _element("electric_field", _field(method)),
    ]


def _symmetries(setup: Setup) -> Iterator[str]:
    (rotations, translations), lattice, names, reversals = setup.group
    fractions, kinds = setup.crystal.fractions, setup.crystal.kinds
    yield from _elements(nsym=len(rotations), nrot=len(lattice), space_group=0)
    for index, (rotation, name) in enumerate(zip(lattice, names, strict=True)):
        owner = "crystal_symmetry" if index < len(rotations) else "lattice_symmetry"
        is_reversed = reversals is not None and index < len(rotations) and bool(reversals[index])
        flag = is_reversed if setup.method.spinors else None
        parts = [_element("info", owner, name=name, time_reversal=flag), _matrix("rotation", rotation.astype(float))]
        if index < len(rotations):  # pw.x's operation is x -> rotation x - translation
            images = atom_images(fractions, kinds, rotation, translations[index])
            assert images is not None
            parts.append(_element("fractional_translation", -translations[index]))
            parts.append(_element("equivalent_atoms", images + 1, size=len(images), nat=len(images)))
        yield _element("symmetry", parts)


def _basis(setup: Setup, levels: Levels) -> list[str]:
    def grid(tag: str, fft: FftGrid) -> str:
        return _element(tag, nr1=fft.mesh[0], nr2=fft.mesh[1], nr3=fft.mesh[2])

    method, (b1, b2, b3) = setup.method, setup.crystal.reciprocal
    return [
        *_elements(gamma_only=method.gamma_only, ecutwfc=method.ecut, ecutrho=method.ecut_density),
        grid("fft_grid", setup.dense),
        grid("fft_smooth", setup.smooth),
        grid("fft_box", setup.dense),
        *_elements(ngm=setup.dense.waves, ngms=setup.smooth.waves, npwx=int(levels.waves.max())),
        _element("reciprocal_lattice", _elements(b1=b1, b2=b2, b3=b3)),
    ]


def _convergence(state: GroundState | None) -> str:
    """A job at a fixed density is not converged in pw.x's sense, and has one step."""
    converged, steps, error = (state.converged, state.iterations, state.error) if state else (False, 1, 0.0)
    return _element("scf_conv", _elements(convergence_achieved=converged, n_scf_steps=max(steps, 1), scf_error=error))


def _energy(state: GroundState | None, band_energy: float | None = None) -> str:
    """pw.x gives a job at a fixed density the energy 0."""
    terms = state.terms if state else {}
    parts = {tag: terms.get(name) for name, tag in _ENERGIES.items()}
    total = state.free_energy if state else 0.0
    return _element(
        "total_energy", _elements(etot=total, eband=band_energy, **parts, vdW_term=_dispersion_energy(terms))
    )


def _band_structure(setup: Setup, levels: Levels, has_orbitals: bool) -> Iterator[str]:
    method, bands, fermi = setup.method, levels.energies.shape[2], levels.fermi_levels
    yield from _spin(method)
    yield from _elements(nbnd_up=bands, nbnd_dw=bands) if method.spins == 2 else _elements(nbnd=bands)
    yield from _elements(
        nelec=method.electrons,
        num_of_atomic_wfc=setup.atomic_orbitals,
        wf_collected=has_orbitals,
        fermi_energy=fermi[0] if len(fermi) == 1 else None,
        highestOccupiedLevel=levels.homo,
        lowestUnoccupiedLevel=levels.lumo,
        two_fermi_energies=np.array(fermi) if len(fermi) == 2 else None,
        starting_k_points=_stated_kpoints(setup),
        nks=len(levels.waves),
        occupations_kind=method.occupations,
    )
    yield _smearing(method)
    for k, point in enumerate(_listed(setup.crystal, setup.sampling.used._replace(weights=setup.kweights))):
        rows = {"eigenvalues": levels.energies[:, k], "occupations": levels.occupations[:, k]}
        figures = [_element(tag, row, size=row.size) for tag, row in rows.items()]
        yield _element("ks_energies", [point, _element("npw", int(levels.waves[k])), *figures])


def _steps(steps: Iterable[tuple[Crystal, GroundState]]) -> Iterator[str]:
    for number, (crystal, state) in enumerate(steps, 1):
        derivatives = _matrix("forces", state.forces), _matrix("stress", state.stress)
        yield _element("step", [_convergence(state), _structure(crystal), _energy(state), *derivatives], n_step=number)


def _magnetisation(setup: Setup, state: GroundState | None) -> str:
    method, (total, absolute) = setup.method, state.moments if state else (0.0, 0.0)
    if not method.spinors:
        parts = _elements(total=total, absolute=absolute)
    else:
        vector = np.zeros(3) + total  # release 6.7 wants a number too
        parts = _elements(total=float(np.linalg.norm(vector)), total_vec=vector, absolute=absolute)
        if state and state.site_moments is not None:
            rows = enumerate(zip(setup.crystal.labels, state.site_moments, strict=True), 1)
            sites = [_element("SiteMagnetization", row[2:], species=s, atom=n, charge=row[1]) for n, (s, row) in rows]
            parts.append(_element("Site_Magnetizations", sites, nat=len(sites)))
    return _element("magnetization", [*_spin(method), *parts, _element("do_magnetization", method.is_magnetic)])


def _field_results(method: Method, state: GroundState) -> str:
    if not (sawtooth := method.sawtooth) or not (dipole := state.dipole):
        return ""
    place = {"eopreg": float(sawtooth.width), "emaxpos": float(sawtooth.start), "edir": sawtooth.axis + 1}
    energy = _element("sawtoothEnergy", state.terms["field"], eamp=float(sawtooth.field), **place)
    figures = {
        "dipole": dipole.total,
        "ion_dipole": dipole.of_ions,
        "elec_dipole": dipole.of_ions - dipole.total,
        "dipoleField": dipole.field,
        "potentialAmp": 2 * dipole.amplitude(sawtooth.field),  # pw.x leaves it in rydberg
    }
    info = [_element(tag, value, Units="Atomic Units") for tag, value in figures.items()]
    info = [*_elements(idir=sawtooth.axis + 1), *info, _element("totalLength", dipole.length, Units="Bohr")]
    return _element("electric_field", [energy, _element("dipoleInfo", info if sawtooth.corrects else None)])


def _output(
    control: Control,
    setup: Setup,
    levels: Levels,
    state: GroundState | None,
    relaxation: Relaxation | None,
) -> list[str]:
    crystal, method, optimisation = setup.crystal, setup.method, None
    if relaxation and state and state.forces is not None:
        free = state.forces if crystal.fixed is None else state.forces * ~crystal.fixed
        steps, norm = max(len(relaxation.steps) - 1, 0), float(np.linalg.norm(free))
        optimisation = _elements(convergence_achieved=relaxation.converged, n_opt_steps=steps, grad_norm=norm)
    kinds = {one.kind for one in crystal.species}
    band_energy = float(np.einsum("skn,skn,k->", levels.energies, levels.occupations, setup.kweights))
    return [
        *_elements(
            convergence_info=[
                _convergence(state),
                *_elements(opt_conv=optimisation, wf_collected=control.saves_orbitals),
            ],
            algorithmic_info=_elements(
                real_space_q=False, real_space_beta=False, uspp=bool(kinds & {"ultrasoft", "PAW"}), paw="PAW" in kinds
            ),
        ),
        _species(crystal, method, pseudo_dir=control.pseudo_dir),
        _structure(crystal, num_of_atomic_wfc=setup.atomic_orbitals),
        *_elements(symmetries=[*_symmetries(setup)], basis_set=_basis(setup, levels)),
        _functional(setup, state),
        _boundary(method),
        _magnetisation(setup, state),
        _energy(state, band_energy),
        _element("band_structure", [*_band_structure(setup, levels, control.saves_orbitals)]),
        _matrix("forces", state.forces if state else None),
        _matrix("stress", state.stress if state else None),
        _field_results(method, state) if state else "",
    ]


def document(
    control: Control,
    setup: Setup,
    levels: Levels,
    state: GroundState | None,
    relaxation: Relaxation | None,
    timing: Timing,
) -> str:
    """Return the XML of a job. `state` is None for one at a fixed density."""
    now = {"DATE": time.strftime("%d%b%Y"), "TIME": time.strftime("%H:%M:%S")}
    general = [
        _element("xml_format", "QEXSD_25.05.21", NAME="QEXSD", VERSION="25.05.21"),
        _element("creator", f"XML file generated by ksafbb {__version__}", NAME="ksafbb", VERSION=PW_VERSION),
        _element("created", f"This run was terminated on: {now['TIME']} {now['DATE']}", **now),
        _element("job", control.title),
    ]
    parallel = {"nprocs": timing.processes, "nthreads": timing.threads, "ntasks": 1, "nbgrp": 1, "npool": timing.pools}
    steps = relaxation.steps if relaxation else []
    status = 2 if state and not state.converged else 3 if relaxation and not relaxation.converged else 0
    parts = [
        *_elements(general_info=general, parallel_info=_elements(**parallel, ndiag=1)),
        _element("input", _input(control, setup, steps[0][0] if steps else setup.crystal)),
        *_steps(step for step in steps if step[1].forces is not None),  # else its electrons have failed
        _element("output", _output(control, setup, levels, state, relaxation)),
        _element("exit_status", status),
        _element("timing_info", [_element("total", _elements(cpu=timing.cpu, wall=timing.wall), label="PWSCF")]),
        _element("closed", **now),
    ]
    root = {
        "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
        "xmlns:qes": f"{_NAMESPACE}/qes-1.0",
        "xsi:schemaLocation": f"{_NAMESPACE}/qes-1.0 {_NAMESPACE}/qes_250521.xsd",
        "Units": "Hartree atomic units",
    }
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + _element("qes:espresso", parts, **root)
