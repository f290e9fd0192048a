"""Names a job's files in its outdir, and reads the last job there: its prefix.save or our checkpoint, the newer."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...io.pw_input import PwInput
from ...io.pw_input.moments import directions_of, stated_angles
from ...io.pw_save import folder, reader
from ...io.pw_save.folder import SavedDensity
from ...io.pw_save.reader import SavedJob
from ...parallel.processes import world
from ...planewave.calculation.export import saved_density
from ...planewave.energy.kohn_sham import KohnSham
from ...planewave.espresso import density
from ...planewave.espresso.spin_change import for_layout
from ...stiefel.algebra import Array
from ..dynamics.files import journal_beside
from ..ground_state import load_ground_state


class Geometry(NamedTuple):
    positions: Array  # in bohr
    cell: Array


class Outdir:
    def __init__(self, pw: PwInput) -> None:
        base = os.path.join(pw.outdir, pw.prefix)
        self.save = Path(f"{base}.save")
        self.base = f"{base}.ksafbb"  # of our own files
        self.checkpoint = Path(f"{self.base}.h5")
        self.journal = journal_beside(self.checkpoint)
        self.exit_files = [f"{pw.prefix}.EXIT", f"{base}.EXIT"]

    def _newest(self) -> Path | None:
        xml, times = self.save / folder.XML, {}
        if xml.is_file():
            times[self.save] = reader.density_time(self.save) or xml.stat().st_mtime
        if self.checkpoint.is_file():
            times[self.checkpoint] = self.checkpoint.stat().st_mtime
        return max(times, key=times.__getitem__, default=None)

    def newest(self) -> Path | None:
        """Return the folder or the checkpoint, whichever holds the last job."""
        return world().on_first(self._newest)

    def has_later_steps(self) -> bool:
        """Tell whether a relaxation has taken steps since the folder was written. A killed one may leave no more."""
        record, xml = Path(f"{self.base}.json"), self.save / folder.XML
        return world().on_first(
            lambda: record.is_file() and (not xml.is_file() or record.stat().st_mtime > xml.stat().st_mtime)
        )

    def read_folder(self) -> SavedJob:
        return world().on_first(lambda: SavedJob.read(self.save))

    def remove(self, *paths: str | Path) -> None:
        def unlink() -> None:
            for path in paths:
                Path(path).unlink(missing_ok=True)

        world().on_first(unlink)

    def has_trajectory(self) -> bool:
        """Tell whether a restart can go on with a trajectory. Refuse one of pw.x's, whose velocities would be lost."""
        ours, theirs = world().on_first(lambda: (self.journal.is_file(), self.save.with_suffix(".md").is_file()))
        if theirs and not ours:
            raise ValueError(
                f"restart_mode='restart' cannot go on from pw.x's own {self.save.with_suffix('.md')}: state the "
                "positions and ATOMIC_VELOCITIES, and start from scratch"
            )
        return ours

    def forget_relaxation(self) -> None:
        """Remove the record of a relaxation's steps, from which only a restart goes on."""
        self.remove(*(self.base + ending for ending in (".json", ".csv", ".traj", "-relaxed.xyz")))


def check_atoms(job: SavedJob, pw: PwInput) -> None:
    """Refuse a folder whose atoms are not the input's: in number, in their species or in their pseudopotentials."""
    ours, theirs = pw.geometry.kinds.tolist(), job.crystal.kinds.tolist()
    if len(ours) != len(theirs):
        raise ValueError(f"{job.path} holds {len(theirs)} atoms, and the input has {len(ours)}")
    for mine, saved in {(pw.species[a], job.crystal.species[b]) for a, b in zip(ours, theirs, strict=True)}:
        if mine.label != saved.label and os.path.basename(mine.file_name) != saved.file_name:
            raise ValueError(f"{job.path} has the species {saved.label:.40} where the input has {mine.label:.40}")


def _first_direction(pw: PwInput) -> Array:
    """Return the axis to which pw.x turns a collinear magnetisation: that of the first species."""
    return directions_of(*stated_angles(pw)[0])


def density_in(job: SavedJob, ks: KohnSham, pw: PwInput) -> SavedDensity:
    """Read the density, and as much of what goes with it as this energy needs, for this job's kind of spin."""
    saved = world().on_first(lambda: job.density(density.has_paw(ks), bool(ks.terms.hubbard)))
    return for_layout(saved, job.spinors, ks.model.spin, _first_direction(pw))


def _check_pseudopotentials(source: Path, saved: list[bytes | None], ks: KohnSham) -> None:
    for kind, content in dict(zip(ks.model.structure.kinds, saved, strict=True)).items():
        own = ks.model.pseudos[kind].source
        if own and content is not None and content != own.content:
            raise ValueError(f"the ground state in {source} has another pseudopotential for {kind}: run its scf again")


class EarlierGroundState:
    """Opens the ground state that a job at a fixed density starts from."""

    def __init__(self, outdir: Outdir, pw: PwInput) -> None:
        if not (source := outdir.newest()):
            raise ValueError(
                f"calculation={pw.control.calculation!r} has no ground state to start from, since {outdir.save} is "
                "missing: run an scf job with the same outdir and prefix first"
            )
        self._pw = pw
        self.source, self.job = source, outdir.read_folder() if source == outdir.save else None
        if self.job:
            check_atoms(self.job, pw)
            self.geometry = Geometry(self.job.crystal.positions, self.job.crystal.cell)
            self.fermi_levels = self.job.fermi_levels
            if self.job.is_unconverged:
                warnings.warn(f"the ground state in {source} has not converged", stacklevel=2)
            return
        self.result = result = load_ground_state(str(source), {})
        result.kernel()  # which takes no step
        if result.structure.symbols != tuple(pw.species[kind].symbol for kind in pw.geometry.kinds):
            raise ValueError(f"the ground state in {source} has other atoms than this job")
        self.geometry = Geometry(result.structure.positions, result.structure.cell)
        self.fermi_levels = tuple(np.atleast_1d(result.mu or result.homo or 0.0).tolist())

    def density(self, ks: KohnSham, alat: float) -> SavedDensity:
        """Read the density, and refuse one that does not belong to these pseudopotentials and electrons."""
        if job := self.job:
            copies = world().on_first(lambda: [job.pseudopotential(one) for one in job.crystal.species])
            contents, saved = [copies[kind] for kind in job.crystal.kinds], density_in(job, ks, self._pw)
        else:
            model = self.result._ks.model
            sources = [model.pseudos[kind].source for kind in model.structure.kinds]
            contents, saved = (
                [source.content if source else b"" for source in sources],
                saved_density(self.result, alat),
            )
            saved = for_layout(saved, model.spin.spinor == 2, ks.model.spin, _first_direction(self._pw))
        # The force theorem takes a scalar file's density to its fully relativistic twin. PAW's occupancies do not fit.
        if not (self._pw.system.lforcet and ks.model.spin.spinor == 2) or density.has_paw(ks):
            _check_pseudopotentials(self.source, contents, ks)
        found, wanted = density.electrons_in(saved, ks.basis.grid.volume), ks.model.electrons.total
        if abs(found - wanted) > 1e-3 * min(wanted, 10):
            raise ValueError(f"the density in {self.source} holds {found:.4f} electrons, and this job has {wanted:g}")
        return saved
