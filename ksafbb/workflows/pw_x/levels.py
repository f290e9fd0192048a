"""Runs an nscf or a bands job: the levels and the orbitals at the input's k-points, in the last job's potential."""

import time
import warnings
from dataclasses import replace

import numpy as np

from ...core.structure import Mesh, Structure
from ...io.checkpoint.stopping import StopRequest
from ...io.pw_input import PwInput
from ...io.pw_output import electrons, frame
from ...io.pw_save.clock import Clock
from ...io.pw_save.record import Control, Setup
from ...planewave.energy.density import Density
from ...planewave.energy.kohn_sham import KohnSham
from ...planewave.espresso import describe
from ...planewave.espresso.density import from_saved
from ...planewave.espresso.fixed_density import solve_and_save
from ...planewave.physics.settings import Settings
from ...symmetry.band_paths import Zone
from ...symmetry.kpoints import KPoints
from ..bands import path_of_job
from ..chain import check_same_exchange
from ..solve import prepare
from ..system import System
from .hybrid import filled_orbitals
from .outdir import EarlierGroundState, Outdir
from .transcript import Write, summary_of

_TETRAHEDRA = ("tetrahedra", "tetrahedra_lin", "tetrahedra_opt")
_OF_THE_SPECTRUM = (
    "kmesh",
    "kshift",
    "kpoints",
    "kstars",
    "qmesh",
    "bands",
    "occupations",
)  # the options that do not define the potential
_MOVED = 1e-4  # bohr
_SECONDS_BETWEEN_LINES = 10.0


def _occupations(pw: PwInput) -> str:
    kind = pw.system.occupations.replace("-", "_")
    if kind.startswith("tetra") and kind not in _TETRAHEDRA:
        raise ValueError(f"{pw.keywords.quote('occupations')} is none of {', '.join(_TETRAHEDRA)}")
    if kind in _TETRAHEDRA and pw.control.calculation == "nscf" and not pw.kpoints.mesh:
        raise ValueError(f"{pw.keywords.quote('occupations')} needs K_POINTS automatic")
    return kind


def _problem(pw: PwInput, system: System) -> tuple[Structure, Settings]:
    """Prepare the job's Hamiltonian. Where the job's own rule fills the levels, any number of electrons will do."""
    system = system.as_ground_state(also_refusals=True)
    info = {name: value for name, value in system.info.items() if name not in _OF_THE_SPECTRUM}
    if "smearing" not in info and (pw.control.calculation == "bands" or pw.system.occupations != "fixed"):
        info["smearing"] = 1.0
    mean_field = prepare(system.with_info(info).content, {})
    return mean_field.structure, mean_field.settings


def _stated_kpoints(system: System, structure: Structure) -> KPoints | tuple[Mesh, Mesh]:
    if "kmesh" in system.info:
        return tuple(system.info["kmesh"]), tuple(system.info.get("kshift", (0, 0, 0)))
    if system.task.corners is not None:
        points = path_of_job(system.task, Zone(structure)).points
        return KPoints(points, np.ones(len(points)))
    rows = np.array(system.info.get("kpoints", [[0.0, 0.0, 0.0, 1.0]]))
    return KPoints(rows[:, :3], rows[:, 3])


def _describe(
    pw: PwInput, system: System, ks: KohnSham, density: Density, stated: KPoints | tuple[Mesh, Mesh]
) -> Setup:
    conventions = describe.conventions_of(ks.model, system.conventions)
    crystal, occupations = describe.describe_crystal(ks, conventions), _occupations(pw)
    method = describe.describe_method(ks, crystal, conventions.gamma_only)
    method = replace(method, occupations=occupations, width=method.width * (occupations == "smearing"))
    method = replace(method, stated_occupations=system.info.get("occupations"))
    group = describe.find_group(ks, crystal, conventions.symmorphic, density, is_imposed=False)
    is_path = pw.control.calculation == "bands" and isinstance(stated, KPoints)
    sampling = describe.sample(
        group, stated, pw.system.nosym or pw.control.tefield or is_path, conventions.time_reversal
    )
    bands, filled = pw.system.nbnd or describe.default_bands(method), replace(method, occupations="fixed")
    if bands < (least := round(method.electrons) if method.spinors else describe.default_bands(filled)):
        raise ValueError(f"nbnd={bands} is fewer than the {least} bands that the electrons fill")
    return describe.assemble(ks, conventions, crystal, method, sampling, group, bands)


class _Progress:
    """Prints a line now and then."""

    def __init__(self, write: Write) -> None:
        self._write, self._last = write, time.monotonic()

    def __call__(self, done: int, count: int) -> None:
        if time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            self._write(electrons.kpoints_done(done, count))


def run_levels(pw: PwInput, system: System, control: Control, outdir: Outdir, write: Write, clock: Clock) -> None:
    stop = StopRequest(system.task.max_seconds, outdir.exit_files)
    structure, settings = _problem(pw, system)
    stated, earlier = _stated_kpoints(system, structure), EarlierGroundState(outdir, pw)
    positions, cell = earlier.geometry
    if max(abs(positions - structure.positions).max(), abs(cell - structure.cell).max()) > _MOVED:
        warnings.warn(f"the positions and the cell are those in {earlier.source}, as in pw.x", stacklevel=2)
    ks = KohnSham.of(replace(structure, positions=positions, lattice=cell), settings)
    conventions = describe.conventions_of(ks.model, system.conventions)
    if (theirs := describe.on_their_grid(ks, describe.describe(ks, conventions))) is not settings:
        ks = KohnSham.of(ks.model.structure, theirs)
    saved = earlier.density(ks, conventions.alat)
    try:
        density = from_saved(ks, saved)
    except ValueError as error:
        raise ValueError(f"cannot start from {earlier.source}, since {error}") from None
    filled = filled_orbitals(ks, outdir, earlier, saved, conventions.alat) if ks.terms.exchange else None
    setup, is_path = _describe(pw, system, ks, density, stated), control.calculation == "bands"
    if filled:
        check_same_exchange(filled.ks.basis.settings, system.info, str(earlier.source))
        setup = replace(setup, method=replace(setup.method, exchange=describe.describe_exchange(filled.ks)))
    origin = frame.indented("", "The potential is recalculated from file :", frame.harmless(str(earlier.source)))
    write(summary_of(control, setup, ks) + origin + electrons.BANDS_BEGIN)

    fermi_levels = earlier.fermi_levels[-setup.method.spins :] if is_path else ()
    levels = solve_and_save(
        ks, setup, density, saved, fermi_levels, control, outdir.save, clock, _Progress(write), stop, filled
    )
    write(frame.time_spent(clock.seconds) + electrons.BANDS_END)
    if pw.system.lforcet and setup.method.spinors and not is_path:
        write(electrons.band_energy(setup, levels))
    write(electrons.levels_at_kpoints(setup, levels, control.verbose and not is_path))
    write("" if is_path else electrons.fermi_level(levels))
