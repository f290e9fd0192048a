"""Converts a density, with its matrices on the atoms, to and from pw.x's conventions."""

from collections.abc import Mapping

import numpy as np

from ...core.harmonics import expand_shells
from ...core.hubbard_parameters import HOME, Pair
from ...io.hubbard_supercell import neighbour_lists
from ...io.pw_save.arrays import Coefficients
from ...io.pw_save.folder import SavedDensity
from ...stiefel.algebra import Array
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.field import Field
from ..fields.grid import Grid
from ..spin import Noncollinear
from ..terms.hubbard_v import HubbardV
from ..terms.meta_gga import MetaGga

_RYDBERG = 0.5  # hartree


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
            matrices = np.tensordot(Noncollinear.matrices, matrices, (0, 0)) / 2
        found |= zip(manifold.atoms.tolist(), np.moveaxis(matrices, -3, 0), strict=True)
    return dict(sorted(found.items()))


def _shell_turns(ks: KohnSham) -> dict[int, Array]:
    """Return, for each atom with a Hubbard shell, the matrix that takes its orbitals to pw.x's, which have (-1)^l."""
    manifolds = ks.terms.hubbard.manifolds if ks.terms.hubbard else []
    return {int(atom): (-1) ** m.l * _to_their_harmonics((m.l,)) for m in manifolds for atom in m.atoms}


def _neighbour_table(ks: KohnSham) -> tuple[tuple[int, ...], dict[Pair, int]]:
    """Return the extents (atom, neighbour, m, m) of pw.x's matrices with a V, and each pair's place as a neighbour."""
    parameters, turns = ks.model.hubbard_parameters, _shell_turns(ks)
    lists = neighbour_lists(parameters.v, len(parameters.u))
    size = max(len(turn) for atom, turn in turns.items() if parameters.corrected[atom])
    places = {pair: place for own in lists for place, pair in enumerate(own) if parameters.corrected[pair.first]}
    return (len(lists), max(map(len, lists)), size, size), places


def _blocks_by_pair(ks: KohnSham, auxiliary: Mapping[str, Array]) -> dict[Pair, Array]:
    """Return views of the occupation matrices on the sites and between them. Axes: (spin, m, m)."""
    hubbard, between = ks.terms.hubbard, ks.terms.hubbard_v
    assert hubbard
    rows = {atom: slice(places[0], places[-1] + 1) for atom, places in hubbard.places.items()}
    blocks = {Pair(atom, atom, HOME): auxiliary[hubbard.name][:, own, own] for atom, own in rows.items()}
    for index, pair in enumerate(between.pairs if between else ()):
        first, second = len(hubbard.places[pair.first]), len(hubbard.places[pair.second])
        blocks[pair] = auxiliary[HubbardV.name][:, index, :first, :second]
    return blocks


def _to_neighbour_table(ks: KohnSham, density: Density) -> Array:
    (extents, places), turns, blocks = _neighbour_table(ks), _shell_turns(ks), _blocks_by_pair(ks, density.auxiliary)
    table = np.zeros((ks.model.spin.components, *extents))
    for pair, place in places.items():
        left, right = turns[pair.first], turns[pair.second]
        table[:, pair.first, place, : len(left), : len(right)] = left @ blocks[pair] @ right.T
    return table.reshape(*table.shape[:2], -1)


def _from_neighbour_table(ks: KohnSham, saved: Array | None) -> dict[str, Array]:
    (extents, places), turns, spins = _neighbour_table(ks), _shell_turns(ks), ks.model.spin.components
    if saved is None or saved[0].size != np.prod(extents):
        raise ValueError("it holds no occup.txt that fits these Hubbard shells and their pairs with a V")
    table, hubbard, between = _with_spins(saved, spins).reshape(spins, *extents), ks.terms.hubbard, ks.terms.hubbard_v
    assert hubbard
    auxiliary = {hubbard.name: np.zeros((spins, hubbard.size, hubbard.size))}
    auxiliary |= {between.name: between.first_occupations()} if between else {}
    blocks = _blocks_by_pair(ks, auxiliary)
    for pair, place in places.items():
        left, right = turns[pair.first], turns[pair.second]
        blocks[pair][:] = left.T @ table[:, pair.first, place, : len(left), : len(right)] @ right
    return auxiliary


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
    hubbard_v = _to_neighbour_table(ks, density) if ks.model.hubbard_parameters.is_extended else None
    if hubbard_v is None and (matrices := occupation_matrices(ks, density)):
        size, has_spinors = max(block.shape[-1] for block in matrices.values()), ks.model.spin.spinor == 2
        shape = len(ks.model.structure.symbols), _saved_spins(ks), size, size
        hubbard = np.zeros(shape, complex if has_spinors else float)
        for atom, own in matrices.items():
            block = own.swapaxes(0, 1).reshape(4, *own.shape[2:]) if has_spinors else own  # in Fortran's order
            hubbard[atom, :, : block.shape[1], : block.shape[1]] = block
    paw = _packed_occupancies(ks, density) if has_paw(ks) else None
    return SavedDensity(Coefficients(miller, charge, gamma_only), kinetic, paw, hubbard, hubbard_v)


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
        saved = np.tensordot(Noncollinear.matrices.reshape(4, 4), saved, (1, 1))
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
    scale, has_v = ks.model.electrons.total / electrons, ks.model.hubbard_parameters.is_extended
    auxiliary = _from_neighbour_table(ks, saved.hubbard_v) if has_v else _hubbard_matrices(ks, saved.hubbard)
    if ks.model.functional.uses_tau:
        if saved.kinetic is None:
            raise ValueError("it holds no kinetic energy density, which a meta-GGA needs")
        auxiliary[MetaGga.name] = grid.to_real(
            scale * _RYDBERG * _shared(_on_grid(grid, saved.kinetic), spin.components)
        )
    parts = scale * _on_grid(grid, saved.charge)
    waves = spin.from_charge_and_magnetisation(np.array([*parts, *3 * [np.zeros_like(parts[0])]][: spin.components]))
    return Density(Field(grid, waves=waves), _occupancies(ks, saved.paw), auxiliary)
