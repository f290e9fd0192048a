"""Starting orbitals: random, or the lowest states of H[superposed atoms] among atomic orbitals."""

from typing import NamedTuple

import numpy as np

from ...pseudo.atom import solve_atom
from ...pseudo.gth import solid_harmonics
from ...stiefel.algebra import Array, Blocks, adjoint, as_real, hermitian_part
from ...stiefel.constraints import Stiefel
from ...stiefel.secants import Secants
from ..model import Model
from ..solvers.preconditioner import SoftStates, soft_weights
from ..space.basis import AtomCentred, Basis, write_side_by_side
from ..space.channels import Channel

_NOISE = 0.003  # of an orbital's norm: it breaks the symmetry that could hold the descent on a saddle
_DEPENDENT = 1e-4  # overlap eigenvalue below which a combination of atomic orbitals is dropped


class Guess(NamedTuple):
    orbitals: Blocks
    levels: Blocks
    gap: float = 0.0  # an estimate, or zero where nothing is known
    density: Array | None = None  # a better one than the orbitals' own, for SCF to begin with
    secants: Secants | None = None  # the curvature learnt at a nearby geometry
    soft: SoftStates | None = None
    spectrum: Blocks | None = None  # all the levels that are known, those above the bands included


def smooth_noise(model: Model, channel: Channel, columns: int, seed: int) -> Array:
    """Columns of about unit length, which do not depend on how rows are shared among processes."""
    basis = channel.basis
    generator = np.random.default_rng([seed, channel.spin, channel.kpoint])
    noise = np.empty((basis.size, columns), basis.dtype(single=True))
    generator.random(dtype=np.float32, out=as_real(noise))
    as_real(noise)[:] -= 0.5
    envelope = 1 / (1 + basis.kinetic**2)
    envelope *= np.sqrt((12 if basis.real else 6) / model.layout.pool.sum(envelope @ envelope))
    return noise[basis.rows] * envelope.astype(np.float32)[:, None]


def random_guess(model: Model, seed: int) -> Guess:
    stiefel = Stiefel(model.layout.algebra)
    orbitals = [stiefel.restore(smooth_noise(model, c, c.bands, seed).astype(c.basis.dtype())) for c in model.channels]
    return Guess(orbitals, [np.zeros(channel.bands) for channel in model.channels])


class AtomicOrbitals:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._atoms = {symbol: solve_atom(pseudo, model.settings.ecut) for symbol, pseudo in model.pseudos.items()}

    def density(self) -> Array:
        model = self._model
        grid, structure, per_spin = model.grid, model.structure, model.electrons.per_spin
        moments = np.zeros(len(model.charges)) if structure.moments is None else structure.moments / model.charges
        wavenumbers = np.sqrt(grid.g_squared[grid.sphere])
        fourier = np.zeros((len(per_spin), *grid.sphere.shape), np.complex64)
        for symbol, atoms in structure.species().items():
            form = np.interp(wavenumbers, self._atoms[symbol].q, self._atoms[symbol].density)
            for spin_part, sign in zip(fourier, (1, -1), strict=False):
                amounts = np.clip(1 + sign * moments[atoms], 0.01, 2.0)
                spin_part[grid.sphere] += form * grid.structure_factor(structure.fractions[atoms], amounts)[grid.sphere]
        if not structure.symbols:
            fourier[:, 0, 0, 0] = 1.0
        fourier *= (np.array(per_spin) / (grid.volume * fourier[:, 0, 0, 0].real))[:, None, None, None]
        return grid.to_real(fourier)

    def functions(self, basis: Basis, fractions: Array) -> Array:
        """The atomic orbitals as columns, in single precision."""
        lengths = np.sqrt(2 * basis.kinetic)
        directions = basis.vectors / np.maximum(lengths, 1e-30)[:, None]
        groups = []
        for symbol, atoms in self._model.structure.species().items():
            atom = self._atoms[symbol]
            forms = [
                np.interp(lengths, atom.q, row)[:, None] * solid_harmonics(l, directions) for l, row in atom.orbitals
            ]
            ls = [l for l, _ in atom.orbitals for _ in range(2 * l + 1)]
            groups.append(
                AtomCentred(basis, fractions[atoms], np.hstack(forms) * (4 * np.pi / self._model.grid.volume**0.5), ls)
            )
        functions = np.empty((len(lengths), sum(group.columns for group in groups)), basis.dtype(single=True))
        self._model.layout.algebra.over_rows(lambda rows: write_side_by_side(groups, rows, functions[rows]), functions)
        return functions


def independent_combinations(overlap: Array) -> Array:
    """C with C* overlap C = I, less the combinations that nearly vanish."""
    values, vectors = np.linalg.eigh(hermitian_part(overlap))
    keep = values > _DEPENDENT
    return vectors[:, keep] / np.sqrt(values[keep])


def _lowest_states(
    model: Model, channel: Channel, atomic: AtomicOrbitals, potential: Array
) -> tuple[Array, Array, Array]:
    """The channel's orbitals, the next states if the plan keeps any, and all levels."""
    algebra, basis = model.layout.algebra, channel.basis
    functions = atomic.functions(basis, model.structure.fractions)
    # Atomic orbitals may be too few, and they miss the nearly free states that smearing fills.
    combinations = None if model.settings.smearing else independent_combinations(algebra.gram(functions, functions))
    if combinations is None or combinations.shape[1] < channel.bands:
        count = 2 * channel.bands if model.structure.symbols else 16 * channel.bands
        functions = np.hstack([functions, basis.lowest(min(count, basis.size))])
        combinations = independent_combinations(algebra.gram(functions, functions))
    (images,), _ = model.apply([channel], [functions], potential)
    levels, states = np.linalg.eigh(
        hermitian_part(adjoint(combinations) @ algebra.gram(functions, images) @ combinations)
    )
    kept = combinations @ states[:, : channel.bands * (1 + model.plan.soft_states)]
    occupied, empty = (algebra.multiply(functions, part) for part in np.hsplit(kept, [channel.bands]))
    return occupied, empty, levels


def gap_between(model: Model, occupied: Blocks, empty: Blocks) -> float:
    """From the highest occupied level of all k-points to the lowest empty one, in the spin where that is least."""
    spins = [channel.spin for channel in model.channels]
    edges = model.layout.across.join(list(zip(spins, occupied, empty, strict=True)))
    return float(
        min(
            min(e.min(initial=np.inf) for s, _, e in edges if s == spin)
            - max(o.max() for s, o, _ in edges if s == spin)
            for spin in {s for s, _, _ in edges}
        )
    )


def atomic_guess(model: Model, seed: int) -> Guess:
    algebra = model.layout.algebra
    atomic, stiefel = AtomicOrbitals(model), Stiefel(algebra)
    density = atomic.density()
    potential = model.potential(density)[1]
    orbitals, levels, empty, spectrum, soft = [], [], [], [], SoftStates([], [])
    for channel in model.channels:
        states, above, energies = _lowest_states(model, channel, atomic, potential)
        states += _NOISE * smooth_noise(model, channel, channel.bands, seed)
        orbitals.append(stiefel.restore(states))
        spectrum.append(energies)
        levels.append(energies[: channel.bands])
        empty.append(energies[channel.bands :] if len(energies) > channel.bands else energies[-1:])
        if model.plan.soft_states:
            soft.states.append(above)
            soft.weights.append(soft_weights(algebra, channel.basis, above, empty[-1][: above.shape[1]], levels[-1]))
    gap = gap_between(model, levels, empty)
    return Guess(orbitals, levels, gap, density, soft=soft if soft.states else None, spectrum=spectrum)
