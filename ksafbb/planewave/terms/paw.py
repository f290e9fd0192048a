"""Computes PAW's one-centre energy: Hartree and XC of the all-electron density, less the pseudo-density's.

The split is Kresse and Joubert's (PRB 59, 1758, 1999), with the angular rule and the radial gradient of pw.x.
"""

from functools import partial

import numpy as np

from ...core.harmonics import expand_shells, harmonic_gradients, solid_harmonics, sphere_rule
from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...pseudo.description import OneCentre, Pseudopotential
from ...pseudo.radial import simpson_weights
from ...stiefel.algebra import Array, Blocks
from ...xc.functional import Functional
from ...xc.noncollinear import evaluate_noncollinear
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..fields.precision import Precisions
from ..physics.model import Model
from ..spin import Noncollinear, SpinLayout, Unpolarised
from .base import OccupancyTerm

_SIGNS = np.array([1.0, -1.0])  # all-electron, pseudo
_RELATIVE_STEP, _LONGEST_STEP = 0.11, 0.035  # between the radii that are used, the latter in bohr
_STENCIL = 6
_POINTS = 1 << 16  # of the atoms that are evaluated together


def _running_integral(values: Array) -> Array:
    """Integrate over the index from the first point to each, by the trapezoidal rule with an end correction."""
    slopes = np.gradient(values, axis=-1)
    return np.cumsum(values, axis=-1) - (values + values[..., :1]) / 2 - (slopes - slopes[..., :1]) / 12


def coulomb_matrix(data: OneCentre, ls: Array) -> Array:
    """Solve the radial Poisson equation for the Coulomb energies between the pairs' charges of the same LM."""
    end = min(data.inside + 3, len(data.r))
    r, spacings, l, charges = data.r[:end], data.spacings[:end], ls[:, None], data.charges[..., :end]
    inner = _running_integral(charges * r**l * spacings) / r ** (l + 1)
    outer = _running_integral((charges / r ** (l + 1) * spacings)[..., ::-1])[..., ::-1] * r**l
    matrix = np.tensordot(_SIGNS, (charges * spacings) @ (4 * np.pi / (2 * l + 1) * (inner + outer)).swapaxes(1, 2), 1)
    return (matrix + matrix.T) / 2


def _thinned(r: Array, weights: Array) -> tuple[Array, Array]:
    """Choose some of the radii, and give them the rule's weights through Lagrange interpolation over the index."""
    chosen = [len(r) - 1]
    while chosen[-1] > 0:
        radius = r[chosen[-1]]
        step = min(_LONGEST_STEP, radius * (_RELATIVE_STEP if radius > 2e-3 else 3 * _RELATIVE_STEP))
        chosen.append(min(int(np.searchsorted(r, radius - step)), chosen[-1] - 1))
    knots, points = np.array(chosen[::-1]), np.arange(len(r))
    near = np.clip(np.searchsorted(knots, points) - _STENCIL // 2, 0, len(knots) - _STENCIL)[:, None] + np.arange(
        _STENCIL
    )
    at, same = knots[near].astype(float), np.eye(_STENCIL, dtype=bool)
    ratios = (points[:, None] - at)[:, None] / np.where(same, 1.0, at[:, :, None] - at[:, None])
    lagrange = np.where(same, 1.0, ratios).prod(axis=2)
    return knots, np.bincount(near.ravel(), (weights[:, None] * lagrange).ravel())


class _Quadrature:
    """Integrates XC over radii and directions, from the amounts of each pair's charge: (spin, atom, LM, pair)."""

    def __init__(self, data: OneCentre, functional: Functional, points: Array, weights: Array, top: int) -> None:
        directions, angular = sphere_rule(3 * top + 2 * functional.uses_gradient if top else 0)
        densities = np.concatenate([data.charges / data.r**2, np.sqrt(4 * np.pi) * data.cores[:, None]], axis=1)
        radial, harmonics = [densities], [solid_harmonics(top, directions)]
        if functional.uses_gradient:  # along r, and along two tangents
            east = np.cross([0.0, 0.0, 1.0], directions)
            east /= np.linalg.norm(east, axis=1, keepdims=True)
            gradients = harmonic_gradients(top, directions)
            radial += [np.gradient(densities, data.r, axis=-1), densities / data.r, densities / data.r]
            harmonics += [
                harmonics[0],
                *(np.einsum("xld,dx->ld", gradients, t) for t in (east, np.cross(east, directions))),
            ]
        self._functional, self._harmonics = (
            functional,
            Precisions(np.array(harmonics)[:, None]),
        )  # (variable, 1, LM, direction)
        self._radial = np.array(radial)[..., points].swapaxes(1, 2).reshape(len(radial), densities.shape[1], -1)
        self._weights = Precisions(np.outer(angular, np.outer(_SIGNS, weights * data.r[points] ** 2)))
        self.points = self._weights.double.size  # of one atom

    def __call__(self, amounts: Array, spin: SpinLayout, dtype: np.dtype) -> tuple[Array, Array]:
        """Return each atom's energy, and its derivatives by the amounts."""
        (spins, atoms, _, pairs), (count, _, lms, _) = amounts.shape, self._harmonics.double.shape
        with_core = np.zeros((spins, atoms, lms, pairs + 1))
        with_core[..., :-1], with_core[:, :, 0, -1] = amounts[:, :, :lms], spin.without_magnetisation(np.ones(1))
        radial = (with_core.reshape(spins, 1, atoms * lms, -1) @ self._radial).astype(dtype, copy=False)
        harmonics = self._harmonics.like(radial)
        variables = harmonics.swapaxes(2, 3) @ radial.reshape(spins, count, atoms, lms, -1)
        flat = variables.reshape(spins, count, -1)
        evaluate = (
            partial(evaluate_noncollinear, self._functional) if isinstance(spin, Noncollinear) else self._functional
        )
        densities = np.broadcast_to(evaluate(flat, derivatives := np.empty_like(flat)), flat.shape[2])
        weighted = derivatives.reshape(variables.shape)
        weighted *= self._weights.like(radial)
        slopes = (harmonics @ weighted).reshape(radial.shape) @ self._radial.swapaxes(1, 2)
        energies = densities.reshape(atoms, -1) @ self._weights.double.ravel()
        return energies, slopes.sum(axis=1).reshape(with_core.shape)[..., :-1]


class _WithSmallComponents(_Quadrature):
    """Reverses the radial part of the magnetisation of Dirac's small components (Dal Corso, PRB 82, 075116, 2010).

    That adds -2 r (r . m_small) / r^2, expanded in the same harmonics, with further radial functions.
    """

    def __init__(self, data: OneCentre, functional: Functional, points: Array, weights: Array, top: int) -> None:
        assert data.small is not None
        charges = np.concatenate([data.charges, [data.small, np.zeros_like(data.small)]], axis=1)
        super().__init__(data._replace(charges=charges), functional, points, weights, top)
        directions, angular = sphere_rule(2 * top + 2)
        products = np.pad(directions.T, [(1, 0), (0, 0)])[:, None] * solid_harmonics(top, directions)
        self._reversal = -2 * np.tensordot(products * angular, products, (2, 2))  # (spin, LM, spin, LM)

    def _reversed(self, amounts: Array) -> Array:
        return np.tensordot(self._reversal, amounts, ((2, 3), (0, 2))).swapaxes(1, 2)

    def __call__(self, amounts: Array, spin: SpinLayout, dtype: np.dtype) -> tuple[Array, Array]:
        energies, derivatives = super().__call__(
            np.concatenate([amounts, self._reversed(amounts)], axis=3), spin, dtype
        )
        direct, reversed_part = np.split(derivatives, 2, axis=3)
        return energies, direct + self._reversed(reversed_part)


class _SpeciesOneCentre:
    """Evaluates the one-centre energy of one species.

    XC is summed on a tenth of the radii, and corrected by what that misses in the free atom.
    """

    def __init__(self, pseudo: Pseudopotential, functional: Functional, spin: SpinLayout, layout: Layout) -> None:
        assert pseudo.one_centre and pseudo.augmentation
        self._spin, self._layout = spin, layout
        data, ls = pseudo.one_centre, np.array(pseudo.augmentation.radials.ls)
        pairs, lms, weights = pseudo.multipoles
        kept = ls[pairs] <= data.top
        self._channels, self._weights = (lms[kept], pairs[kept]), weights[kept].reshape(kept.sum(), -1)
        self._shape = (data.top + 1) ** 2, len(ls)
        self._coulomb = coulomb_matrix(data, ls)
        simpson = simpson_weights(data.spacings)
        inside = data.spacings[: data.inside - 1] * np.append(np.ones(data.inside - 2), 0.5)
        thinned = _thinned(data.r[: len(inside)], inside)
        has_small = isinstance(spin, Noncollinear) and data.small is not None
        self._xc = (_WithSmallComponents if has_small else _Quadrature)(data, functional, *thinned, data.top)
        free = self._amounts(free_occupancies(pseudo)[None, None])
        whole = _Quadrature(data, functional, np.arange(len(simpson)), simpson, top=0)
        thin = _Quadrature(data, functional, *thinned, top=0)
        self._offset = whole(free, Unpolarised(), np.dtype(float))[0] - thin(free, Unpolarised(), np.dtype(float))[0]

    def _amounts(self, occupancies: Array) -> Array:
        amounts = np.zeros((*occupancies.shape[:2], *self._shape))
        amounts[:, :, *self._channels] = occupancies.reshape(*occupancies.shape[:2], -1) @ self._weights.T
        return amounts

    def evaluate(self, occupancies: Array, atoms: Array, counts: Array, dtype: np.dtype) -> tuple[float, Array]:
        """Return the energy of these atoms, each taken `counts` times, and its derivatives by the occupancies."""
        world, threads, couplings = self._layout.world, self._layout.threads, np.zeros_like(occupancies)
        mine = np.arange(len(atoms))[world.share(len(atoms))]

        def task(batch: slice) -> float:
            own, times = atoms[mine[batch]], counts[mine[batch]]
            amounts = self._amounts(occupancies[:, own])
            energies, derivatives = self._xc(amounts, self._spin, dtype)
            charge = self._spin.total(amounts)
            self._spin.add_scalar_potential(derivatives, hartree := charge @ self._coulomb)
            slopes = times[:, None] * derivatives[:, :, *self._channels] @ self._weights
            couplings[:, own] = slopes.reshape(*slopes.shape[:2], *couplings.shape[2:])
            return times @ (energies + self._offset + np.sum(charge * hartree, axis=(1, 2)) / 2)

        energy = sum(threads.map(task, bounded_slices(len(mine), _POINTS // self._xc.points, threads.count)))
        return float(world.sum(float(energy))), world.sum(couplings)


class PawOneCentre(OccupancyTerm):
    """Adds the one-centre energies of the PAW atoms, evaluating one atom of each set that symmetry relates."""

    name = "one-centre"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return any(pseudo.one_centre for pseudo in model.pseudos.values())

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors, functional: Functional | None = None) -> None:
        super().__init__(basis, projectors)
        functional = functional or basis.model.functional
        self._species = {  # by their place among the augmented ones
            place: _SpeciesOneCentre(projectors.pseudos[index], functional, self._spin, basis.layout)
            for place, index in enumerate(projectors.augmented)
            if projectors.pseudos[index].one_centre
        }
        groups = [projectors.groups[index] for index in projectors.augmented]
        self._representatives = {place: basis.symmetry.representatives(groups[place].atoms) for place in self._species}

    def evaluate(self, occupancies: Blocks, potential: Array, couplings: Blocks) -> float:
        total = 0.0
        for place, species in self._species.items():
            atoms, counts = self._representatives[place]
            energy, derivatives = species.evaluate(occupancies[place], atoms, counts, potential.real.dtype)
            couplings[place] += derivatives
            total += energy
        return total


class PbeOneCentre(PawOneCentre):
    """Goes with PBE where that stands in for a hybrid."""

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors, Functional("pbe"))


def free_occupancies(pseudo: Pseudopotential) -> Array:
    """Return the projectors' occupancies in the spherical free atom. They are zero unless it is PAW."""
    shells, _ = expand_shells(pseudo.projectors.ls)
    occupations = pseudo.one_centre.occupations if pseudo.one_centre else np.zeros(len(pseudo.projectors.ls))
    return np.diag((np.maximum(occupations, 0.0) / (2 * np.array(pseudo.projectors.ls) + 1))[shells])
