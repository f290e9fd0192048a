"""Computes forces and stress at fixed orbitals and occupations, by the Hellmann-Feynman theorem."""

from functools import reduce

import numpy as np

from ...stiefel.algebra import Array
from ..basis.derivatives import Derivatives
from ..basis.stacks import Stack
from ..energy.hamiltonian import Energy
from ..energy.kohn_sham import KohnSham
from ..fields.field import PotentialSum
from ..solvers.objective import Orbitals


def by_term(
    ks: KohnSham, orbitals: Orbitals, energy: Energy, strained: bool = True, forces_only: bool = False
) -> dict[str, Derivatives]:
    """Return each term's derivatives, not yet symmetrised. Unless `strained`, exact exchange is left out.

    With `forces_only`, the strain derivatives are incomplete.
    """
    terms, density, potential = ks.terms, energy.density, energy.potential
    atoms = len(ks.model.structure.symbols)
    found = {term.name: (term.forces if forces_only else term.derivatives)(density.field) for term in terms.density}
    orbital_terms = [term for term in terms.orbital if strained or term is not terms.exchange]
    auxiliary_terms, nonlocal_term = terms.auxiliary, terms.nonlocal_pseudopotential
    if terms.exchange and strained:
        terms.exchange.take(ks.basis.stacks, orbitals.coefficients, orbitals.occupations)

    # Computed anew, since a pickle may hold them in the layout of another machine's transforms.
    auxiliary_potentials = [
        term.evaluate(density.field, density.auxiliary[term.name], PotentialSum(density.field))[1]
        for term in auxiliary_terms
    ]

    def of_stack(stack: Stack, x: Array, hamiltonian: Array, f: Array) -> Array:
        """Return one stack's part. Axes: (term, each atom's force and then the strain's three rows, xyz)."""
        parts = [term.derivatives(stack, x, f) for term in orbital_terms]
        parts += [
            term.orbital_derivatives(stack, x, f, own)
            for term, own in zip(auxiliary_terms, auxiliary_potentials, strict=True)
        ]
        parts.append(
            nonlocal_term.derivatives(stack, x, f, hamiltonian, potential.couplings[stack.spin], not forces_only)
        )
        zero = Derivatives(np.zeros((atoms, 3)), np.zeros((3, 3)))
        return np.array([np.vstack(zero.plus(part)) for part in parts])

    names = [term.name for term in (*orbital_terms, *auxiliary_terms, nonlocal_term)]
    for name, rows in zip(names, ks.over_stacks(of_stack, *orbitals), strict=True):
        found[name] = Derivatives(rows[:atoms], rows[atoms:])
    for term in auxiliary_terms:
        found[term.name] = found[term.name].plus(term.derivatives(density.field, density.auxiliary[term.name]))
    for on_atoms in terms.occupancy:
        assert potential.star_amplitudes is not None
        differentiate = on_atoms.forces if forces_only else on_atoms.derivatives
        found[on_atoms.name] = differentiate(density.occupancies, potential.star_amplitudes)
    return found | {term.name: Derivatives(term.result.forces, term.result.strain_derivative) for term in terms.ion}


def forces_alone(ks: KohnSham, orbitals: Orbitals, energy: Energy) -> Array:
    """Return -dF/dR, and spare the costly parts of the stress."""
    terms = by_term(ks, orbitals, energy, forces_only=True).values()
    return ks.basis.symmetry.forces(np.asarray(reduce(Derivatives.plus, terms).forces))


def forces_and_stress(ks: KohnSham, orbitals: Orbitals, energy: Energy, strained: bool) -> tuple[Array, Array | None]:
    """Return -dF/dR with axes (atom, xyz), and dF/d(strain) over the volume for a fixed set of plane waves.

    The stress of exact exchange costs a build, and is there only if it is asked for or the forces need that build too.
    """
    strained = strained or bool(ks.projectors.augmented)
    terms = by_term(ks, orbitals, energy, strained).values()
    forces, strain = map(np.asarray, reduce(Derivatives.plus, terms))
    stress = ks.basis.symmetry.stress((strain + strain.T) / 2) / ks.basis.grid.volume
    return ks.basis.symmetry.forces(forces), stress if strained or not ks.terms.exchange else None
