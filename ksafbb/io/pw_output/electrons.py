"""Lays out the iterations of a ground state, its levels, its energy, its forces and its stress."""

from collections.abc import Iterator

import numpy as np

from ...stiefel.algebra import Array
from ..pw_save.record import Crystal, GroundState, Levels, Setup
from ..pw_save.xml_writer import KBAR
from . import spinors
from .frame import ELECTRON_VOLT, RYDBERG, indented, time_spent
from .summary import row

SCF_BEGINS, SCF_ENDS = indented("", "Self-consistent Calculation"), indented("", "End of self-consistent calculation")
BANDS_BEGIN, BANDS_END = indented("", "Band Structure Calculation"), indented("", "End of band structure calculation")
_DEBYE = 2.541746  # in an electron times a bohr
_TERMS = {
    "one_electron": "one-electron contribution",
    "hartree": "hartree contribution",
    "xc": "xc contribution",
    "fock": "+ Fock energy (ACE)",
    "ewald": "ewald contribution",
    "d2": "Dispersion Correction",
    "d3": "DFT-D3 Dispersion",
    "field": "electric field correction",
    "hubbard": "Hubbard energy",
    "paw": "one-center paw contrib.",
}


def _energy(name: str, value: float) -> str:
    return f"{name:26}={value / RYDBERG:17.8f} Ry"


def _accuracy(error: float) -> str:
    value = error / RYDBERG
    return (
        f"estimated scf accuracy    <{value:17.8f} Ry"
        if value > 1e-8
        else f"estimated scf accuracy    <{value:17.1E} Ry"
    )


def iteration(number: int, ecut: float, seconds: float) -> str:
    return indented("", f"iteration #{number:3d}     ecut={ecut / RYDBERG:9.2f} Ry") + time_spent(seconds)


def iteration_energy(energy: float, error: float) -> str:
    """Close any iteration but the last of a converged run, whose energy is the result."""
    return indented("", _energy("total energy", energy), _accuracy(error))


def kpoints_done(done: int, count: int) -> str:
    return indented(f"Computing kpt #: {done:5d}  of {count:5d}")


def _in_rows(values: Array) -> str:
    return "".join(f"  {row(values[start : start + 8], 9, 4)}\n" for start in range(0, len(values), 8))


def levels_at_kpoints(setup: Setup, levels: Levels, with_occupations: bool) -> str:
    """Unlike pw.x, this prints the levels however many k-points there are."""
    points, parts = (setup.sampling.used.points @ setup.crystal.reciprocal).round(4) + 0.0, []
    headings = ["\n ------ SPIN UP ------------\n\n", "\n ------ SPIN DOWN ----------\n\n"]
    for spin, (energies, occupations) in enumerate(zip(levels.energies, levels.occupations, strict=True)):
        parts.append(headings[spin] if setup.method.spins == 2 else "")
        for (x, y, z), waves, own, shares in zip(points, levels.waves, energies, occupations, strict=True):
            parts.append(f"\n          k ={x:7.4f}{y:7.4f}{z:7.4f} ({waves:6d} PWs)   bands (ev):\n\n")
            parts.append(_in_rows(own / ELECTRON_VOLT))
            if with_occupations:
                parts.append(indented("", "occupation numbers ") + _in_rows(shares))
    return "".join(parts)


def band_energy(setup: Setup, levels: Levels) -> str:
    """Give the sum of a spinor job's filled levels, which the force theorem compares, and the Fermi level."""
    total = setup.sampling.used.weights @ np.sum(levels.occupations * levels.energies, axis=(0, 2))
    fermi = levels.fermi_levels[0] if levels.fermi_levels else levels.homo or 0.0
    return f"\n------\n eband, Ef (eV) = {row(np.array([total, fermi]) / ELECTRON_VOLT, 22, 10)}\n------\n\n"


def fermi_level(levels: Levels) -> str:
    """Give the band edges if the occupations are fixed, and else the Fermi level."""

    def in_ev(*values: float) -> str:
        return row(np.array(values) / ELECTRON_VOLT, 10, 4)

    if levels.homo is not None and levels.lumo is not None:
        return indented("", f"highest occupied, lowest unoccupied level (ev): {in_ev(levels.homo, levels.lumo)}")
    if levels.homo is not None:
        return indented("", f"highest occupied level (ev): {in_ev(levels.homo)}")
    words = "the Fermi energy is" if len(levels.fermi_levels) == 1 else "the spin up/dw Fermi energies are"
    return indented("", f"{words} {in_ev(*levels.fermi_levels)} ev")


def dipole(setup: Setup, state: GroundState, verbose: bool) -> str:
    """Describe the sawtooth potential. pw.x does so in each iteration, and this is its last."""
    if not (sawtooth := setup.method.sawtooth) or not (found := state.dipole):
        return ""

    def moment(name: str, value: float) -> str:
        return f"   {name:13}{value:15.4f} Ry au, {value * _DEBYE:15.4f} Debye"

    lines = ["", "Adding external electric field"]
    if sawtooth.corrects:
        lines += ["", f"Computed dipole along edir({sawtooth.axis + 1}) : "]
        if verbose:  # pw.x gives these two as fields
            scale = 4 * np.pi / abs(np.linalg.det(setup.crystal.cell))
            lines += [moment("Elec. dipole", scale * (found.of_ions - found.total))]
            lines += [moment("Ion. dipole", scale * found.of_ions)]
        lines += [moment("Dipole", found.total), f"   Dipole field {found.field:15.4f} Ry au, ", ""]
    lines += [f"   E field amplitude [Ha a.u.]: {sawtooth.field:11.4E}"] * bool(sawtooth.field)
    lines += [f"   Potential amp.   {found.amplitude(sawtooth.field) / RYDBERG:11.4f} Ry"]
    return indented(*lines, f"   Total length     {found.length:11.4f} bohr", "")


def site_moments(crystal: Crystal, state: GroundState) -> str:
    if state.site_moments is None:
        return ""
    if state.site_moments.shape[1] > 3:
        penalty = "" if state.penalty is None else indented(f"constraint energy (Ry) = {state.penalty / RYDBERG:15.8f}")
        return spinors.vector_moments(crystal, state.site_moments) + penalty
    lines = [
        f"atom {atom:3d} (R={radius / crystal.alat:5.3f})  charge={charge:8.4f}  magn={moment:8.4f}"
        for atom, (radius, charge, moment) in enumerate(state.site_moments, 1)
    ]
    return indented("", "Magnetic moment per site  (integrated on atomic sphere of radius R)", *lines)


def _hubbard_lines(atom: int, matrices: Array) -> Iterator[str]:
    yield f"------------------------ ATOM {atom:4d} ------------------------"
    if matrices.ndim == 4:
        yield from spinors.hubbard_lines(atom, matrices)
        return
    traces = np.trace(matrices, axis1=1, axis2=2)
    if len(traces) == 2:
        yield f"Tr[ns({atom:3d})] (up, down, total) = {row(np.append(traces, traces.sum()), 9, 5)}"
        yield f"Atomic magnetic moment for atom {atom:3d} = {traces[0] - traces[1]:9.5f}"
    else:
        yield f"Tr[ns({atom:3d})] = {2 * traces[0]:9.5f}"
    for spin, matrix in enumerate(matrices, 1):
        values, vectors = np.linalg.eigh(matrix)
        yield from [f"SPIN {spin:2d}"] * (len(traces) == 2)
        yield from ("eigenvalues:", row(values, 7, 3), "eigenvectors (columns):", *(row(v, 7, 3) for v in vectors))
        yield from ("occupation matrix ns (before diag.):", *(row(entries, 7, 3) for entries in matrix))


def hubbard_occupations(state: GroundState) -> str:
    if not (matrices := state.occupation_matrices):
        return ""
    lines = [line for atom, own in matrices.items() for line in _hubbard_lines(atom + 1, own)]
    total = sum(
        np.einsum("ssmm", own).real if own.ndim == 4 else 2 * np.trace(own.mean(axis=0)) for own in matrices.values()
    )
    heading = "=================== HUBBARD OCCUPATIONS ==================="
    return indented("", heading, *lines, "", f"Number of occupied Hubbard levels = {total:9.4f}")


def total_energy(setup: Setup, state: GroundState) -> str:
    """Give the energy and its terms. A hybrid's is repeated with two exclamation marks, as readers look for either."""
    terms, marked = state.terms, _energy("total energy", state.free_energy)
    lines = [_accuracy(state.error)]
    if "smearing" in terms:
        lines += [_energy("smearing contrib. (-TS)", terms["smearing"])]
        lines += [_energy("internal energy E=F+TS", state.free_energy - terms["smearing"])]
        lines += ["", "The total energy is F=E-TS. E is the sum of the following terms:"]
    else:
        lines += ["", "The total energy is the sum of the following terms:"]
    lines += [_energy(words, terms[name]) for name, words in _TERMS.items() if name in terms]
    if setup.method.spins == 2 or setup.method.is_magnetic:
        lines += ["", f"total magnetization       ={row(np.atleast_1d(state.moments[0]), 9, 2)} Bohr mag/cell"]
        lines += [f"absolute magnetization    = {state.moments[1]:8.2f} Bohr mag/cell"]
    if state.converged:
        lines += ["", f"convergence has been achieved in {state.iterations:3d} iterations"]
    return f"\n!    {marked}\n" + f"\n!!   {marked}\n" * bool(setup.method.exchange) + indented(*lines)


def not_converged(iterations: int) -> str:
    return indented("", f"convergence NOT achieved after {iterations:3d} iterations: stopping")


def forces(crystal: Crystal, values: Array) -> str:
    rows = enumerate(zip(crystal.kinds, values / RYDBERG, strict=True), 1)
    lines = [f"atom {atom:4d} type {kind + 1:2d}   force = {row(force, 14, 8)}" for atom, (kind, force) in rows]
    free = values if crystal.fixed is None else values * ~crystal.fixed
    total = f"Total force = {np.linalg.norm(free) / RYDBERG:12.6f}"
    return indented("", "Forces acting on atoms (cartesian axes, Ry/au):", "", *lines, "", total)


def stress(values: Array) -> str:
    heading = f"     total   stress  (Ry/bohr**3)                   (kbar)     P= {np.trace(values) * KBAR / 3:11.2f}"
    rows = "".join(f"{row(line / RYDBERG, 13, 8)}    {row(line * KBAR, 12, 2)}\n" for line in values)
    return indented("", "", "Computing stress (Cartesian axis) and pressure", "", heading) + rows + "\n"
