"""Forces and stress. At a stationary point the orbitals and the occupations may be held fixed (Hellmann and Feynman).

Where the overlap S moves with the atoms, the constraint adds a term (Laasonen et al., PRB 47, 10142, 1993).
"""

import numpy as np

from ...stiefel.algebra import Array, hermitian_part
from ..hamiltonian import Energy
from ..model import Model
from ..solvers.objective import Orbitals
from ..space.stacks import Stack
from ..terms.base import Derivatives


def by_term(model: Model, orbitals: Orbitals, energy: Energy) -> dict[str, Derivatives]:
    """Before they are symmetrised."""
    projectors, atoms = model.projectors, len(model.structure.symbols)
    found = {term.name: term.derivatives(energy.density.field) for term in model.density_terms}

    def packed(derivatives: Derivatives) -> Array:
        return np.vstack([derivatives.forces + np.zeros((atoms, 3)), derivatives.strain + np.zeros((3, 3))])

    def part(stack: Stack, x: Array, matrix: Array, f: Array) -> Array:
        overlaps = projectors.overlaps(stack.basis, x)
        amounts = projectors.weigh(energy.potential.couplings[stack.spin], overlaps) * f[:, None]
        amounts -= projectors.weigh(projectors.charges, overlaps) @ hermitian_part(matrix * f[:, None])
        terms = [term.derivatives(stack, x, f) for term in model.orbital_terms]
        return np.array([packed(term) for term in (*terms, projectors.derivatives(stack, x, amounts))])

    names = [*(term.name for term in model.orbital_terms), "nonlocal"]
    for name, both in zip(names, model.over_stacks(part, *orbitals), strict=True):
        found[name] = Derivatives(both[:atoms], both[atoms:])
    if projectors.augmented:
        assert energy.potential.firsts is not None
        forces, strain = np.zeros((atoms, 3)), np.zeros((3, 3))
        for index, term, occupancies in zip(
            projectors.augmented, model.augmentations, energy.density.occupancies, strict=True
        ):
            forces[projectors.groups[index].atoms], stretch = term.derivatives(occupancies, energy.potential.firsts)
            strain += stretch
        found["augmentation"] = Derivatives(forces, strain)
    return found | {"ewald": Derivatives(model.ions.forces, model.ions.strain_derivative)}


def forces_and_stress(model: Model, orbitals: Orbitals, energy: Energy) -> tuple[Array, Array]:
    """-dF/dR with axes (atom, xyz), and dF/d(strain) over the volume for a fixed set of plane waves."""
    forces, strain = (np.array(sum(parts)) for parts in zip(*by_term(model, orbitals, energy).values(), strict=True))
    return model.symmetry.forces(forces), model.symmetry.stress((strain + strain.T) / 2) / model.grid.volume
