"""Reads a prefix.save that pw.x 6.4 or later has written, or that we have."""

import contextlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...stiefel.algebra import Array
from . import arrays, folder
from .arrays import Coefficients
from .folder import SavedDensity
from .record import Crystal, Exchange, Species


def _child(parent: Element, path: str) -> Element:
    found = parent.find(path)
    if found is None:
        raise ValueError(f"it lacks the element {path}")
    return found


def _numbers(text: str | None, count: int | None, what: str) -> Array:
    """Parse Fortran's numbers, which may have D for E, or no letter before an exponent of three digits."""
    try:
        values = np.array(re.sub(r"(?<=\d)(?=[-+]\d{3}\b)|[Dd]", "E", text or "").split(), float)
    except ValueError:
        raise ValueError(f"{what} holds something else than numbers") from None
    if count not in (None, len(values)) or not np.isfinite(values).all():
        raise ValueError(f"{what} does not hold {'finite' if count is None else count} numbers")
    return values


def _values(parent: Element, path: str, count: int | None = None) -> Array:
    return _numbers(_child(parent, path).text, count, path)


def _text(parent: Element, path: str) -> str:
    return (parent.findtext(path) or "").strip()


def _is_true(parent: Element, path: str) -> bool:
    return _text(parent, path) in ("true", "1")


def _crystal(output: Element) -> Crystal:
    structure, entries = _child(output, "atomic_structure"), output.findall("atomic_species/species")
    species = tuple(Species(entry.get("name", "").strip(), 0.0, _text(entry, "pseudo_file")) for entry in entries)
    labels, atoms = [one.label for one in species], structure.findall("atomic_positions/atom")
    if not atoms or any(atom.get("name", "").strip() not in labels for atom in atoms):
        raise ValueError("its atoms do not match its species")
    (alat,), (count,) = (_numbers(structure.get(name), 1, name) for name in ("alat", "nat"))
    cell = np.array([_values(structure, f"cell/a{axis}", 3) for axis in (1, 2, 3)])
    if count != len(atoms):
        raise ValueError(f"it lists {len(atoms)} atoms, and nat is {count:g}")
    if alat <= 0 or not np.linalg.det(cell):
        raise ValueError("its cell has no volume")
    positions = np.array([_numbers(atom.text, 3, "an atom") for atom in atoms])
    return Crystal(alat, cell, positions, np.array([labels.index(a.get("name", "").strip()) for a in atoms]), species)


def _occupations(rows: list[Element], spins: int, count: int) -> Array:
    values = _numbers(" ".join(_text(row, "occupations") for row in rows), None, "occupations")
    return values.reshape(len(rows), spins, -1).swapaxes(0, 1) if len(values) == count > 0 else np.zeros(0)


def _exchange(hybrid: Element | None) -> Exchange | None:
    if hybrid is None or (grid := hybrid.find("qpoint_grid")) is None:
        return None
    first, second, third = (int(_numbers(grid.get(f"nqx{axis}", "1"), 1, "qpoint_grid")[0]) for axis in (1, 2, 3))
    names = "ecutfock", "exx_fraction", "screening_parameter"
    cutoff, fraction, screening = (float(_numbers(_text(hybrid, name) or "0", 1, name)[0]) for name in names)
    divergence, extrapolates = _text(hybrid, "exxdiv_treatment"), _is_true(hybrid, "x_gamma_extrapolation")
    return Exchange((first, second, third), cutoff, fraction, max(screening, 0.0), divergence, extrapolates)


def _density_file(path: Path) -> Path | None:
    """Choose between the two kinds of file. pw.x rewrites only its own kind, and leaves our other one behind."""
    files = [file for suffix in arrays.SUFFIXES if (file := path / f"{folder.CHARGE}{suffix}").is_file()]
    if len(files) < 2:
        return next(iter(files), None)
    with contextlib.suppress(OSError, ValueError, AttributeError):
        ours = json.loads((path / folder.CHECKSUMS).read_text())
        files = [file for file in files if ours.get(file.name) != folder.checksum(file)] or files[:1]
    return max(files, key=os.path.getmtime)


def density_time(path: Path) -> float | None:
    """Return when a folder's density was written, or None if it has none."""
    files = [path / f"{folder.CHARGE}{suffix}" for suffix in arrays.SUFFIXES]
    return max((file.stat().st_mtime for file in files if file.is_file()), default=None)


@dataclass(frozen=True, eq=False)
class SavedJob:
    """Holds what a folder's XML says, and reads its other files on demand."""

    path: Path
    crystal: Crystal
    spins: int
    spinors: bool
    electrons: float
    functional: str
    hubbard_projectors: str | None
    has_hubbard_v: bool
    is_unconverged: bool
    fermi_levels: tuple[float, ...]
    kpoints: Array  # in fractions of the reciprocal vectors
    levels: Array  # (spin, k-point, band)
    weights: Array  # of the k-points
    occupations: Array  # from 0 to 1, like the levels. Empty if any is missing
    exchange: Exchange | None
    nosym: bool
    is_spectrum: bool  # whether an nscf or a bands job wrote it

    @classmethod
    def read(cls, path: Path) -> "SavedJob":
        """Read the XML. Any fault is a ValueError that names the file."""
        try:
            return cls._of(path, ElementTree.parse(path / folder.XML).getroot())
        except (OSError, ValueError, LookupError, ElementTree.ParseError) as error:
            raise ValueError(f"cannot read {path / folder.XML}: {getattr(error, 'strerror', None) or error}") from None

    @classmethod
    def _of(cls, path: Path, root: Element) -> "SavedJob":
        output = _child(root, "output")
        crystal, bands = _crystal(output), _child(output, "band_structure")
        spins, rows = 1 + _is_true(bands, "lsda"), bands.findall("ks_energies")
        levels = [_values(row, "eigenvalues") for row in rows]
        if len({len(row) for row in levels}) > 1 or any(len(row) % spins for row in levels):
            raise ValueError("its k-points have different numbers of levels")
        names = [name for name in ("two_fermi_energies", "fermi_energy", "highestOccupiedLevel") if _text(bands, name)]
        keeps_density = _text(root, "input/control_variables/calculation") in ("nscf", "bands")
        points = np.reshape([_values(row, "k_point", 3) for row in rows], (-1, 3))
        return cls(
            path=path,
            crystal=crystal,
            spins=spins,
            spinors=_is_true(bands, "noncolin"),
            electrons=float(_values(bands, "nelec", 1)[0]),
            functional=_text(output, "dft/functional"),
            hubbard_projectors=_text(output, "dft/dftU/U_projection_type") or None,
            has_hubbard_v=_text(output, "dft/dftU/lda_plus_u_kind") == "2",
            is_unconverged=not (keeps_density or _is_true(output, "convergence_info/scf_conv/convergence_achieved")),
            fermi_levels=tuple(_values(bands, names[0], 1 + names[0].startswith("two")).tolist()) if names else (),
            kpoints=points @ crystal.cell.T / crystal.alat,
            levels=np.reshape(levels, (len(rows), spins, len(levels[0]) // spins if rows else 0)).swapaxes(0, 1),
            weights=np.array([_numbers(_child(row, "k_point").get("weight", "1"), 1, "a weight")[0] for row in rows]),
            occupations=_occupations(rows, spins, sum(map(len, levels))),
            exchange=_exchange(output.find("dft/hybrid")),
            nosym=_is_true(root, "input/symmetry_flags/nosym"),
            is_spectrum=keeps_density,
        )

    def pseudopotential(self, species: Species) -> bytes | None:
        """Return the folder's copy of a species' file, if it has one."""
        file = self.path / os.path.basename(species.file_name)
        return file.read_bytes() if file.is_file() else None

    def _table(self, name: str, shape: tuple[int, int]) -> Array | None:
        """Read a file of numbers, as an array with these two axes and a third. Only spinors keep complex ones."""
        if not (file := self.path / name).is_file():
            return None
        text = file.read_text(errors="replace")
        values, parts = _numbers(re.sub("[(),]", " ", text), None, str(file)), 1 + ("(" in text)
        if not len(values) or len(values) % (np.prod(shape) * parts):
            raise ValueError(f"{file} does not fit the atoms and spins of {folder.XML}")
        return (values.view(complex) if self.spinors and parts == 2 else values[::parts]).reshape(*shape, -1)

    def density(self, with_paw: bool, with_hubbard: bool) -> SavedDensity:
        """Read the density. pw.x removes no file, so only those that the job needs are trusted."""
        if not (file := _density_file(self.path)):
            raise ValueError(f"{self.path} holds no density: its job has not written one, as with disk_io='minimal'")
        charge, kinetic = arrays.read_density(file), file.with_stem(folder.KINETIC)
        spins, atoms = 4 if self.spinors else len(charge.values), len(self.crystal.positions)
        has_u = with_hubbard and self.hubbard_projectors
        hubbard_v = self._table(folder.HUBBARD, (spins, atoms)) if has_u and self.has_hubbard_v else None
        hubbard = self._table(folder.HUBBARD, (atoms, spins)) if has_u and not self.has_hubbard_v else None
        if hubbard is not None:
            if (size := round(hubbard.shape[2] ** 0.5)) ** 2 != hubbard.shape[2]:
                raise ValueError(f"{self.path / folder.HUBBARD} does not hold square matrices")
            hubbard = hubbard.reshape(atoms, spins, size, size)
        paw = self._table(folder.PAW, (spins, atoms)) if with_paw else None
        return SavedDensity(
            charge, arrays.read_density(kinetic) if kinetic.is_file() else None, paw, hubbard, hubbard_v
        )

    def orbitals(self, spin: int, kpoint: int) -> Coefficients | None:
        """Read the orbitals of one spin at one k-point, if the folder has them."""
        name = arrays.orbital_name(self.spins, spin, kpoint)
        files = [file for suffix in arrays.SUFFIXES if (file := self.path / f"{name}{suffix}").is_file()]
        return arrays.read_orbitals(max(files, key=os.path.getmtime)).on_whole_sphere() if files else None
