"""Lays out the summary of a calculation: its cell, atoms, symmetry, k-points and grids."""

import hashlib
from collections.abc import Iterator

import numpy as np

from ...stiefel.algebra import Array
from ..hubbard_supercell import pair_at
from ..pw_save.record import Control, Crystal, FftGrid, Method, Setup
from .frame import ELECTRON_VOLT, RYDBERG, harmless, indented

_SMEARINGS = {"gaussian": "Gaussian", "mp": "Methfessel-Paxton", "mv": "Marzari-Vanderbilt", "fd": "Fermi-Dirac"}
_KINDS = {"norm-conserving": "Norm-conserving", "ultrasoft": "Ultrasoft", "PAW": "Projector augmented-wave"}


def row(values: Array, width: int, digits: int) -> str:
    """Format numbers in columns, with a blank before each however large it is."""
    return "".join(f" {value + 0.0:{width - 1}.{digits}f}" for value in values.round(digits).tolist())


def _celldm(crystal: Crystal) -> Array:
    """Return the lattice's parameters in the meaning that its ibrav gives them."""
    cell, kind, celldm = crystal.cell / crystal.alat, crystal.ibrav, np.zeros(6)
    celldm[0], lengths = crystal.alat, np.linalg.norm(cell, axis=1)
    cosines = cell @ cell.T / np.outer(lengths, lengths)
    if kind in (4, 6, 8, 12, -12, 14):
        celldm[1:3] = lengths[1] * (abs(kind) >= 8), lengths[2]
    elif kind in (7, 9, -9, 91, 10, 11):  # centred: a vector spans half of each centred edge
        halves = {9: (2, 1), -9: (2, 1), 7: (0, 2)}.get(kind, (2, 2))
        celldm[1:3] = abs(cell[:, 1:]).max(axis=0) * halves
    elif kind == 13:
        celldm[1:4] = lengths[1], 2 * cell[2, 2], cell[1, 0] / lengths[1]
    elif kind == -13:
        celldm[[1, 2, 4]] = 2 * abs(cell[0, 1]), lengths[2], cell[2, 0] / lengths[2]
    if kind in (5, -5, 12):
        celldm[3] = cosines[0, 1]
    elif kind in (-12, 14):
        celldm[3:] = cosines[1, 2], cosines[0, 2], cosines[0, 1]
    return celldm


def _figures(control: Control, setup: Setup) -> Iterator[str]:
    crystal, method = setup.crystal, setup.method
    electrons = f"number of electrons       = {method.electrons:12.2f}"
    if method.fixed_moment is not None:
        up, down = ((method.electrons + sign * method.fixed_moment) / 2 for sign in (1, -1))
        electrons += f" (up:{up:7.2f}, down:{down:7.2f})"
    yield f"bravais-lattice index     = {crystal.ibrav:12d}"
    yield f"lattice parameter (alat)  = {crystal.alat:12.4f}  a.u."
    yield f"unit-cell volume          = {crystal.volume:12.4f} (a.u.)^3"
    yield f"number of atoms/cell      = {len(crystal.kinds):12d}"
    yield f"number of atomic types    = {len(crystal.species):12d}"
    yield electrons
    yield f"number of Kohn-Sham states= {setup.bands:12d}"
    yield f"kinetic-energy cutoff     = {method.ecut / RYDBERG:12.4f}  Ry"
    yield f"charge density cutoff     = {method.ecut_density / RYDBERG:12.4f}  Ry"
    if control.calculation not in ("nscf", "bands"):
        yield f"scf convergence threshold = {control.conv_thr / RYDBERG:12.1E}"
    if "relax" in control.calculation:
        yield f"energy convergence thresh.= {control.energy_thr / RYDBERG:12.1E}"
        yield f"force convergence thresh. = {control.force_thr / RYDBERG:12.1E}"
    if control.calculation == "vc-relax":
        yield f"press convergence thresh. = {control.pressure_thr:12.1E}"
    yield f"Exchange-correlation= {method.functional}"
    if method.spinors:
        kind = "Non magnetic" if method.spin_orbit and not method.is_magnetic else "Noncollinear"
        yield f"{kind} calculation with{'' if method.spin_orbit else 'out'} spin-orbit"
    if method.exchange:
        yield f"EXX-fraction              = {method.exchange.fraction:12.2f}"
    if control.calculation in ("relax", "vc-relax", "md"):
        yield f"nstep                     = {control.max_steps:12d}"
    if method.isolated == "2d":
        yield from ("", "The code is running with the 2D cutoff")
    if method.d2:
        yield from ("", "Parameters for Dispersion (Grimme-D2) Correction:", "  atom      VdW radius       C_6", "")
        for one, radius, c6 in zip(crystal.species, method.d2.radii, method.d2.c6, strict=True):
            yield f"   {one.label:<3}{radius:13.3f}{c6 / RYDBERG:15.3f}"
    if method.hubbard_projectors:
        yield from _hubbard_parameters(crystal, method)


def _hubbard_parameters(crystal: Crystal, method: Method) -> Iterator[str]:
    yield from ("", f"Hubbard projectors: {method.hubbard_projectors}")
    yield f"Hubbard parameters of DFT+U{'+V' * bool(method.hubbard_v)} (Dudarev formulation) in eV:"
    for one in crystal.species:
        for name in ("J0", "alpha", "beta") if method.hubbard_v else ("U", "J0", "alpha", "beta"):
            if one.hubbard and (value := getattr(one.hubbard, name.lower())):
                yield f"{name}({one.label}-{one.hubbard.label}) = {value / ELECTRON_VOLT:7.4f}"
    if method.hubbard_v:
        yield from ("", "i    j  dist (Bohr)       stan-stan")
    for atom, neighbour, v in method.hubbard_v:
        pair = pair_at(atom, neighbour, len(crystal.kinds))
        length = np.linalg.norm(crystal.positions[pair.second] + pair.cell @ crystal.cell - crystal.positions[atom])
        yield f"{atom + 1:<4d} {neighbour + 1:<4d} {length:11.8f}  V = {v / ELECTRON_VOLT:9.4f}"


def _axes(crystal: Crystal) -> Iterator[str]:
    celldm = [f"celldm({index})={value:11.6f}" for index, value in enumerate(_celldm(crystal).round(6) + 0.0, 1)]
    yield from ("  ".join(celldm[:3]), "  ".join(celldm[3:]), "", "crystal axes: (cart. coord. in units of alat)")
    for index, vector in enumerate(crystal.cell / crystal.alat, 1):
        yield f"          a({index}) = ({row(vector, 11, 6)} )  "
    yield from ("", "reciprocal axes: (cart. coord. in units 2 pi/alat)")
    for index, vector in enumerate(crystal.reciprocal, 1):
        yield f"          b({index}) = ({row(vector, 10, 6)} )  "


def _species(control: Control, crystal: Crystal, method: Method) -> Iterator[str]:
    for index, one in enumerate(crystal.species, 1):
        yield from ("", f"PseudoPot. #{index:2d} for {one.symbol:2} read from file:")
        yield harmless(control.pseudo_dir + one.file_name)
        yield f"MD5 check sum: {hashlib.md5(one.content, usedforsecurity=False).hexdigest()}"
        yield f"Pseudo is {_KINDS[one.kind]}, Zval = {one.valence:4.1f}"
    yield from ("", "atomic species   valence    mass     pseudopotential")
    for one in crystal.species:
        yield f"{one.label:6}{one.valence:16.2f}{one.mass:12.5f}     {one.symbol:2}( 1.00)"
    if method.spins == 2:
        yield from ("", "Starting magnetic structure ", "atomic species   magnetization")
        yield from (f"{one.label:6}{one.magnetisation:15.3f}" for one in crystal.species)


def _symmetry(setup: Setup) -> str:
    rotations, translations = setup.group.operations
    if len(rotations) == 1:
        return "No symmetry found"
    has_inversion = "inversion" in setup.group.names[: len(rotations)]
    found = f"{len(rotations):2d} Sym. Ops.{', with inversion,' if has_inversion else ' (no inversion)'} found"
    shifted = int(translations.any(axis=1).sum())
    return found + f" ({shifted:2d} have fractional translation)" * bool(shifted)


def _sites(crystal: Crystal, heading: str, unit: str, coordinates: Array, width: int) -> str:
    rows = enumerate(zip(crystal.labels, coordinates, strict=True), 1)
    lines = [f"{n:5d}        {label:6} tau({n:4d}) = ({row(place, width, 7)}  )" for n, (label, place) in rows]
    return f"\n   {heading}\n\n" + indented(f"site n.     atom                  positions ({unit})", *lines)


def _kpoints(setup: Setup, verbose: bool) -> Iterator[str]:
    """Unlike pw.x, this lists the points however many there are."""
    method, points = setup.method, setup.sampling.used.points
    count = f"number of k points={len(points):6d}"
    if method.occupations == "smearing":
        count += f"  {_SMEARINGS[method.smearing]} smearing, width (Ry)={method.width / RYDBERG:8.4f}"
    yield count + " (tetrahedron method)" * method.occupations.startswith("tetrahedra")
    frames = {"cart. coord. in units 2pi/alat": points @ setup.crystal.reciprocal, "cryst. coord.": points}
    for heading, coordinates in [*frames.items()][: 1 + verbose]:
        yield 18 * " " + heading
        for index, (point, weight) in enumerate(zip(coordinates, setup.kweights, strict=True), 1):
            yield f"   k({index:5d}) = ({row(point, 12, 7)}), wk = {weight:11.7f}"
        yield ""


def symmetry_and_kpoints(control: Control, setup: Setup) -> str:
    """Repeat these parts of the summary, for a state that has lost some of its symmetry."""
    return indented("", _symmetry(setup), "", *_kpoints(setup, control.verbose))


def _grid(name: str, grid: FftGrid) -> str:
    return f"{name:6} grid: {grid.waves:8d} G-vectors     FFT dimensions: ({','.join(f'{n:4d}' for n in grid.mesh)})"


def summary(control: Control, setup: Setup) -> str:
    crystal = setup.crystal
    title = ["Title: ", harmless(control.title), ""] if control.title else []
    text = indented("", *title, *_figures(control, setup), "", *_axes(crystal), "")
    text += indented(*_species(control, crystal, setup.method), "", _symmetry(setup), "")
    text += _sites(crystal, "Cartesian axes", "alat units", crystal.positions / crystal.alat, 12)
    if control.verbose:
        text += _sites(crystal, "Crystallographic axes", "cryst. coord.", crystal.fractions, 11)
    smooth = ["", _grid("Smooth", setup.smooth)] if setup.smooth != setup.dense else []
    return text + indented("", *_kpoints(setup, control.verbose), _grid("Dense", setup.dense), *smooth)
