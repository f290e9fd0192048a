"""Averages a fully relativistic file over j, and chooses the form of each file that a run needs."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..stiefel.algebra import Array
from .description import Pseudopotential
from .upf_file import Shell


def _share(shell: Shell) -> float:
    """Return the share of the 2 (2l + 1) states that have this shell's j."""
    assert shell.j is not None
    return (shell.j + 0.5) / (2 * shell.l + 1)


def partners(ls: Sequence[int], js: Sequence[float | None]) -> list[list[int]]:
    """Group the neighbouring shells of j = l - 1/2 and l + 1/2. An s shell, or one without a partner, stands alone."""
    groups: list[list[int]] = []
    for index, (l, j) in enumerate(zip(ls, js, strict=True)):
        if groups and len(groups[-1]) == 1 and ls[index - 1] == l and js[index - 1] != j:
            groups[-1].append(index)
        else:
            groups.append([index])
    return groups


def _partners(shells: list[Shell]) -> list[list[int]]:
    return partners([shell.l for shell in shells], [shell.j for shell in shells])


def averaged_projectors(projectors: list[Shell], coupling: Array) -> tuple[list[Shell], Array]:
    """Make norm-conserving projectors scalar, and return them with their coupling D.

    As in pw.x, each pair of j becomes one projector, with the weights 2j + 1. That needs a diagonal D with one sign in
    each pair. Otherwise all projectors stay, and the operator itself is averaged over the spin.
    """
    groups, strengths = _partners(projectors), coupling.diagonal()
    shares = np.array([_share(shell) for shell in projectors])
    is_paired = all(np.isclose(shares[group].sum(), 1) and np.ptp(np.sign(strengths[group])) < 2 for group in groups)
    if not is_paired or np.count_nonzero(coupling - np.diag(strengths)):
        return [shell._replace(j=None) for shell in projectors], shares[:, None] * coupling
    means = [shares[group] @ strengths[group] for group in groups]
    shells = []
    for group, mean in zip(groups, means, strict=True):
        scales = shares[group] * np.sqrt(strengths[group] / (mean or 1.0))
        shells.append(Shell(projectors[group[0]].l, scales @ np.array([projectors[index].values for index in group])))
    return shells, np.diag(means)


def with_like_signs(orbitals: list[Shell]) -> list[Shell]:
    """Give the orbitals of both j one sign, which ld1.x does not always do."""
    firsts = [orbitals[group[0]] for group in _partners(orbitals) for _ in group]
    return [
        s._replace(values=-s.values) if s.values @ first.values < 0 else s
        for s, first in zip(orbitals, firsts, strict=True)
    ]


def averaged_orbitals(orbitals: list[Shell]) -> list[Shell]:
    """Average the atomic orbitals over j with the weights 2j + 1, and add up their electrons."""
    averages = []
    for group in _partners(orbitals):
        pair = [orbitals[index] for index in group]
        values = np.average([shell.values for shell in pair], axis=0, weights=[_share(shell) for shell in pair])
        averages.append(pair[0]._replace(values=values, j=None, electrons=sum(shell.electrons for shell in pair)))
    return averages


def for_run(pseudos: Mapping[str, Pseudopotential], spin_orbit: bool) -> dict[str, Pseudopotential]:
    """Return each species' pseudopotential as a run with or without spin-orbit coupling uses it."""
    if spin_orbit:
        if not any(pseudo.js for pseudo in pseudos.values()):
            names = ", ".join(dict.fromkeys(pseudo.name for pseudo in pseudos.values()))
            raise ValueError(
                f"spin-orbit coupling needs a fully relativistic pseudopotential, and these are scalar: {names}. "
                "Give pseudo='dojo-fr' or such UPF files"
            )
        return dict(pseudos)
    for kind, pseudo in pseudos.items():
        if pseudo.js and not pseudo.averaged:
            raise ValueError(
                f"cannot use the pseudopotential {pseudo.name} for {kind}: it is fully relativistic and {pseudo.kind}, "
                "which needs spin-orbit coupling (spin_orbit=True, or lspinorb)"
            )
    return {kind: pseudo.averaged or pseudo for kind, pseudo in pseudos.items()}
