"""Converts a density, with its matrices on the atoms, to and from pw.x's conventions."""

import numpy as np

from ...core.harmonics import expand_shells
from ...core.spin_angle import PAULI
from ...io.pw_save.arrays import Coefficients
from ...io.pw_save.folder import SavedDensity
from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.field import Field
from ..fields.grid import Grid
from ..terms.meta_gga import MetaGga

_RYDBERG = 0.5  # hartree
_SPIN_MATRICES = np.concatenate([np.eye(2)[None], PAULI])


def _to_their_harmonics(ls: tuple[int, ...]) -> Array:
    """Return the orthogonal matrix that takes the functions of some shells from our order to pw.x's.

    Its order is m = 0, then the cosine and the sine of each m in turn, with Condon and Shortley's sign.
    """
    matrix, row = np.zeros(2 * [len(expand_shells(ls)[0])]), 0
    for l in ls:
        middle = row + l
        for m in [0, *(sign * size for size in range(1, l + 1) for sign in (1, -1))]:
            matrix[row, middle + m] = (-1.0) ** m
            row += 1
    return matrix


def _half_space(grid: Grid, miller: Array) -> tuple[Array, Array, Array]:
    """Find which of these waves the grid holds, where, and whether it holds them as their conjugates."""
    mirrored = miller[:, 2] < 0
    places = grid.flat_index(np.where(mirrored[:, None], -miller, miller))
    held = (2 * abs(miller) < grid.mesh).all(axis=1) & grid.sphere.ravel()[places]
    return held, places, mirrored


def waves_at(field: Field, miller: Array) -> Array:
    """Return a field's Fourier coefficients, with axes (spin, wave)."""
    held, places, mirrored = _half_space(field.grid, miller)
    values = field.waves.reshape(len(field.waves), -1)[:, places].astype(complex) * held
    return np.conjugate(values, out=values, where=mirrored)


def _on_grid(grid: Grid, saved: Coefficients) -> Array:
    """Return saved functions as Fourier arrays of our grid. The waves that they lack are zero, at any cutoff."""
    miller, values, _ = saved.on_whole_sphere()
    held, places, mirrored = _half_space(grid, miller)
    waves = np.zeros((len(values), grid.sphere.size), complex)
    waves[:, places[held & ~mirrored]] = values[:, held & ~mirrored]
    return waves.reshape(-1, *grid.sphere.shape)


def occupation_matrices(ks: KohnSham, density: Density) -> dict[int, Array]:
    """Return DFT+U's matrices by atom, with axes (spin, m, m) in pw.x's order. Spinors have two axes of spin."""
    if not (term := ks.terms.hubbard):
        return {}
    found: dict[int, Array] = {}
    for manifold in term.manifolds:
        turn = _to_their_harmonics((manifold.l,))
        matrices = turn @ density.auxiliary[term.name][manifold.blocks()] @ turn.T
        if ks.model.spin.spinor == 2:
            matrices = np.tensordot(_SPIN_MATRICES[: len(matrices)], matrices, (0, 0)) / 2
        found |= zip(manifold.atoms.tolist(), np.moveaxis(matrices, -3, 0), strict=True)
    return dict(sorted(found.items()))


def _pairs_on_an_atom(ks: KohnSham) -> int:
    most = max(len(group.ls) for group in ks.projectors.groups)
    return most * (most + 1) // 2


def has_paw(ks: KohnSham) -> bool:
    return any(pseudo.one_centre for pseudo in ks.model.pseudos.values())


def _saved_spins(ks: KohnSham) -> int:
    """Count the components of the atoms' matrices. Spinors have four, even without a moment."""
    return 4 if ks.model.spin.spinor == 2 else ks.model.spin.components


def _packed_occupancies(ks: KohnSham, density: Density) -> Array:
    """pw.x keeps the upper triangle, in which an entry off the diagonal counts for both i, j and j, i."""
    packed = np.zeros((_saved_spins(ks), len(ks.model.structure.symbols), _pairs_on_an_atom(ks)))
    for index, matrices in zip(ks.projectors.augmented, density.occupancies, strict=True):
        group = ks.projectors.groups[index]
        turn, (i, j) = _to_their_harmonics(tuple(group.radials.ls)), np.triu_indices(len(group.ls))
        packed[: len(matrices), group.atoms, : len(i)] = (turn @ matrices @ turn.T)[..., i, j] * (1 + (i != j))
    return packed


def to_saved(ks: KohnSham, density: Density, miller: Array, gamma_only: bool) -> SavedDensity:
    """Convert a density, on these plane waves."""
    charge, kinetic, hubbard = ks.model.spin.to_charge_and_magnetisation(waves_at(density.field, miller)), None, None
    if ks.model.functional.uses_tau:
        tau = Field(density.field.grid, density.auxiliary[MetaGga.name])
        kinetic = Coefficients(miller, waves_at(tau, miller) / _RYDBERG, gamma_only)
    if matrices := occupation_matrices(ks, density):
        size, has_spinors = max(block.shape[-1] for block in matrices.values()), ks.model.spin.spinor == 2
        shape = len(ks.model.structure.symbols), _saved_spins(ks), size, size
        hubbard = np.zeros(shape, complex if has_spinors else float)
        for atom, own in matrices.items():
            block = own.swapaxes(0, 1).reshape(4, *own.shape[2:]) if has_spinors else own  # in Fortran's order
            hubbard[atom, :, : block.shape[1], : block.shape[1]] = block
    paw = _packed_occupancies(ks, density) if has_paw(ks) else None
    return SavedDensity(Coefficients(miller, charge, gamma_only), kinetic, paw, hubbard)


def _with_spins(values: Array, spins: int) -> Array:
    """Return a quantity of each spin for another number of spins, with the same mean."""
    return values if len(values) == spins else values.mean(axis=0, keepdims=True).repeat(spins, axis=0)


def _shared(values: Array, spins: int) -> Array:
    """Return a quantity of each spin for another number of spins, with the same sum."""
    return _with_spins(values, spins) * len(values) / spins


def _occupancies(ks: KohnSham, packed: Array | None) -> list[Array]:
    """Without PAW atoms the potential does not depend on them."""
    spins, result = ks.model.spin.components, []
    if not ks.projectors.augmented:
        return []
    if not has_paw(ks):
        packed = np.zeros((spins, len(ks.model.structure.symbols), _pairs_on_an_atom(ks)))
    if packed is None or packed.shape[2] != _pairs_on_an_atom(ks):
        raise ValueError("it holds no paw.txt that fits these pseudopotentials")
    packed = packed[:spins] if ks.model.spin.spinor == 2 else _shared(packed, spins)
    for group in (ks.projectors.groups[index] for index in ks.projectors.augmented):
        turn, (i, j) = _to_their_harmonics(tuple(group.radials.ls)), np.triu_indices(len(group.ls))
        upper = np.zeros((spins, len(group.atoms), *turn.shape))
        upper[..., i, j] = packed[:, group.atoms, : len(i)]
        result.append(turn.T @ (upper + upper.swapaxes(2, 3)) @ turn / 2)
    return result


def _hubbard_matrices(ks: KohnSham, saved: Array | None) -> dict[str, Array]:
    if not (term := ks.terms.hubbard):
        return {}
    spins, rows = ks.model.spin.components, sum(manifold.places.size for manifold in term.manifolds)
    if saved is None or saved.shape[2] != max(2 * manifold.l + 1 for manifold in term.manifolds):
        raise ValueError("it holds no occup.txt that fits these Hubbard shells")
    if ks.model.spin.spinor == 2:
        saved = np.tensordot(_SPIN_MATRICES.reshape(4, 4), saved, (1, 1))[:spins]
    else:
        saved = _with_spins(saved.swapaxes(0, 1), spins)
    result = np.zeros((len(saved), rows, rows), saved.dtype)
    for manifold in term.manifolds:
        turn = _to_their_harmonics((manifold.l,))
        result[manifold.blocks()] = turn.T @ saved[:, manifold.atoms, : len(turn), : len(turn)] @ turn
    return {term.name: result}


def electrons_in(saved: SavedDensity, volume: float) -> float:
    miller, values, _ = saved.charge
    return volume * float(values[0, ~miller.any(axis=1)].real.sum())


def from_saved(ks: KohnSham, saved: SavedDensity) -> Density:
    """Convert a saved density, and scale it to the model's number of electrons.

    Raises:
        ValueError: if it lacks something that the model's potential needs. The message calls the folder "it".
    """
    grid, spin = ks.basis.grid, ks.model.spin
    if (electrons := electrons_in(saved, grid.volume)) <= 0:
        raise ValueError("its density holds no electrons")
    scale, auxiliary = ks.model.electrons.total / electrons, _hubbard_matrices(ks, saved.hubbard)
    if ks.model.functional.uses_tau:
        if saved.kinetic is None:
            raise ValueError("it holds no kinetic energy density, which a meta-GGA needs")
        auxiliary[MetaGga.name] = grid.to_real(
            scale * _RYDBERG * _shared(_on_grid(grid, saved.kinetic), spin.components)
        )
    parts = scale * _on_grid(grid, saved.charge)
    waves = spin.from_charge_and_magnetisation(np.array([*parts, *3 * [np.zeros_like(parts[0])]][: spin.components]))
    return Density(Field(grid, waves=waves), _occupancies(ks, saved.paw), auxiliary)
