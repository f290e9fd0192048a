"""Writes prefix.save whole: a kill leaves the old folder, the new one or none, and never a mixture of two runs."""

import contextlib
import glob
import json
import os
import re
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...parallel.processes import Group
from ...stiefel.algebra import Array
from .. import atomic
from . import arrays
from .arrays import Channel, Coefficients
from .record import Crystal

XML = "data-file-schema.xml"
CHARGE, KINETIC, PAW, HUBBARD = "charge-density", "ekin-density", "paw.txt", "occup.txt"
CHECKSUMS = "ksafbb.json"  # of the two files of the density, which shows whether pw.x has replaced one of them
_OF_ONE_RUN = re.compile(
    r"((wfc|ace)(up|dw)?\d+|charge-density|ekin-density)\.(dat|hdf5)"
    r"|paw\.txt|occup\.txt|atomic_proj\.xml|data-file-schema\.xml|ksafbb\.json"
)


class SavedDensity(NamedTuple):
    """Holds all that the potential depends on, in pw.x's units and with its real spherical harmonics."""

    charge: Coefficients  # in electrons / bohr^3, followed by any magnetisation
    kinetic: Coefficients | None = None  # a meta-GGA's kinetic energy density of each spin, in rydberg
    paw: Array | None = None  # the projectors' occupancies, with axes (spin, atom, pair i <= j). Spinors have n and m
    hubbard: Array | None = None  # the occupation matrices, with axes (atom, spin, m, m). Spinors have 4, complex
    hubbard_v: Array | None = None  # in their place with a V. Axes: (spin, atom, then neighbour, m and m as one)


def checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def suffixes() -> tuple[str, ...]:
    """Return the kinds of file to write: both, unless KSAFBB_SAVE_FORMAT names one."""
    stated = os.environ.get("KSAFBB_SAVE_FORMAT", "").lower()
    if stated and f".{stated}" not in arrays.SUFFIXES:
        raise ValueError(f"KSAFBB_SAVE_FORMAT must be dat or hdf5, not {stated!r:.40}")
    return (f".{stated}",) if stated else arrays.SUFFIXES


class Draft:
    """Holds the files of a new folder until it is whole. Any process may add orbitals."""

    def __init__(self, path: Path, crystal: Crystal) -> None:
        self.path, self._crystal = path, crystal
        self._reciprocal = 2 * np.pi / crystal.alat * crystal.reciprocal

    def add_orbitals(self, spins: int, channel: Channel, orbitals: Coefficients) -> None:
        name = arrays.orbital_name(spins, channel.spin, channel.kpoint)
        for suffix in suffixes():
            arrays.write_orbitals(self.path / f"{name}{suffix}", self._reciprocal, channel, orbitals)

    def add_density(self, density: SavedDensity) -> None:
        """Write the density, and copies of the pseudopotentials that it belongs to."""
        fields = {CHARGE: density.charge} | ({KINETIC: density.kinetic} if density.kinetic else {})
        for name, waves in fields.items():
            for suffix in suffixes():
                arrays.write_density(self.path / f"{name}{suffix}", self._reciprocal, waves)
        for name, numbers in ((PAW, density.paw), (HUBBARD, density.hubbard)):
            if numbers is not None:
                form = "({0.real:.16E},{0.imag:.16E})\n" if np.iscomplexobj(numbers) else "{0:.16E}\n"
                (self.path / name).write_text("".join(map(form.format, numbers.ravel().tolist())))
        if density.hubbard_v is not None:  # as complex numbers
            (self.path / HUBBARD).write_text("".join(f"({x:.16E},0.0)\n" for x in density.hubbard_v.ravel().tolist()))
        sums = {CHARGE + suffix: checksum(self.path / (CHARGE + suffix)) for suffix in suffixes()}
        (self.path / CHECKSUMS).write_text(json.dumps(sums))
        for species in self._crystal.species:
            (self.path / species.file_name).write_bytes(species.content)

    def add_xml(self, text: str) -> None:
        (self.path / XML).write_text(text, encoding="utf-8")


def _old(target: Path) -> Path:
    return target.with_name(f".{target.name}.old")


def prepare(folder: Path) -> Path:
    """Check that the folder can be written, and clear what a killed run has left. Returns its real path."""
    target = Path(os.path.realpath(folder))
    if target.exists() and not target.is_dir():
        raise ValueError(f"{folder} is not a folder")
    suffixes()
    target.parent.mkdir(parents=True, exist_ok=True)
    if _old(target).is_dir() and not target.exists():
        _old(target).rename(target)
    for stale in [_old(target), *target.parent.glob(f".{glob.escape(target.name)}.[0-9]*.partial*")]:
        shutil.rmtree(stale, ignore_errors=True)
    atomic.check_writable(target)
    return target


def _begin(folder: Path) -> Path:
    target = prepare(folder)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    partial.mkdir()
    if target.exists():
        shutil.copymode(target, partial)
    return partial


def _link(source: str, copy: str) -> None:
    try:
        os.link(source, copy)
    except OSError:  # some file systems have no hard links
        shutil.copy2(source, copy)


def _commit(partial: Path, folder: Path) -> None:
    """Let the draft take the folder's place, with the files in it that no run has made. prefix.xml copies its XML."""
    target, twin = Path(os.path.realpath(folder)), folder.with_suffix(".xml")
    written = {path.name for path in partial.iterdir()}

    def replaced(parent: str, names: list[str]) -> list[str]:
        return [name for name in names if Path(parent) == target and (name in written or _OF_ONE_RUN.fullmatch(name))]

    if target.exists():
        shutil.copytree(target, partial, symlinks=True, ignore=replaced, copy_function=_link, dirs_exist_ok=True)
    twin.unlink(missing_ok=True)
    if target.exists():
        target.rename(_old(target))
    partial.rename(target)
    shutil.rmtree(_old(target), ignore_errors=True)
    with atomic.replacing(twin) as copy:
        shutil.copyfile(target / XML, copy)


@contextlib.contextmanager
def replacing(folder: Path, crystal: Crystal, world: Group) -> Iterator[Draft]:
    """Give all processes a draft to fill, which then takes the place of `folder`."""
    partial = world.on_first(lambda: _begin(folder))
    try:
        if not all(world.join([partial.is_dir()])):
            raise ValueError(f"not all MPI processes can see {folder.parent}: outdir must be on a shared file system")
        yield Draft(partial, crystal)
        world.join([])
        world.on_first(lambda: _commit(partial, folder))
    finally:
        if world.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)
