"""Forces and stress. At a stationary point the orbitals and the occupations may be held fixed (Hellmann and Feynman).

Where the overlap S moves with the atoms, the constraint adds a term (Laasonen et al., PRB 47, 10142, 1993).
"""

import numpy as np

from ...stiefel.algebra import Array, hermitian_part
from ..basis.stacks import Stack
from ..energy.hamiltonian import Energy
from ..energy.kohn_sham import Model
from ..solvers.objective import Orbitals
from ..terms.base import Derivatives


def by_term(model: Model, orbitals: Orbitals, energy: Energy, strained: bool = True) -> dict[str, Derivatives]:
    """Before they are symmetrised. Unless `strained`, the strain derivative lacks what is costly."""
    projectors, atoms = model.projectors, len(model.structure.symbols)
    found = {term.name: term.derivatives(energy.density.field) for term in model.density_terms}
    responsive, responses = model.responsive_terms, energy.potential.responses
    orbital_terms = model.orbital_terms if strained else model.orbital_terms[:1]  # exact exchange exerts no force
    if model.exchange and strained:
        model.exchange.take(model.stacks, orbitals.coefficients, orbitals.occupations)

    def packed(derivatives: Derivatives) -> Array:
        return np.vstack([derivatives.forces + np.zeros((atoms, 3)), derivatives.strain + np.zeros((3, 3))])

    def part(stack: Stack, x: Array, matrix: Array, f: Array) -> Array:
        overlaps = projectors.overlaps(stack.basis, x)
        amounts = projectors.weigh(energy.potential.couplings[stack.spin], overlaps) * f[:, None]
        amounts -= projectors.weigh(projectors.charges, overlaps) @ hermitian_part(matrix * f[:, None])
        terms = [term.derivatives(stack, x, f) for term in orbital_terms]
        terms += [term.orbital_derivatives(stack, x, f, responses[term.name]) for term in responsive]
        return np.array([packed(term) for term in (*terms, projectors.derivatives(stack, x, amounts))])

    names = [*(term.name for term in orbital_terms), *(term.name for term in responsive), "nonlocal"]
    for name, both in zip(names, model.over_stacks(part, *orbitals), strict=True):
        found[name] = Derivatives(both[:atoms], both[atoms:])
    for coupled in responsive:
        both = packed(found[coupled.name]) + packed(
            coupled.derivatives(energy.density.field, energy.density.measured[coupled.name])
        )
        found[coupled.name] = Derivatives(both[:atoms], both[atoms:])
    if projectors.augmented:
        assert energy.potential.firsts is not None
        forces, strain = np.zeros((atoms, 3)), np.zeros((3, 3))
        for index, term, occupancies in zip(
            projectors.augmented, model.augmentations, energy.density.occupancies, strict=True
        ):
            forces[projectors.groups[index].atoms], stretch = term.derivatives(occupancies, energy.potential.firsts)
            strain += stretch
        found["augmentation"] = Derivatives(forces, strain)
    return found | {name: Derivatives(*term[1:]) for name, term in model.ion_terms.items()}


def forces_and_stress(model: Model, orbitals: Orbitals, energy: Energy, strained: bool) -> tuple[Array, Array | None]:
    """-dF/dR with axes (atom, xyz), and dF/d(strain) over the volume for a fixed set of plane waves.

    The stress of exact exchange costs a build, and is there only if it is asked for.
    """
    terms = by_term(model, orbitals, energy, strained).values()
    forces, strain = (np.array(sum(parts)) for parts in zip(*terms, strict=True))
    stress = model.symmetry.stress((strain + strain.T) / 2) / model.grid.volume
    return model.symmetry.forces(forces), stress if strained or not model.exchange else None
