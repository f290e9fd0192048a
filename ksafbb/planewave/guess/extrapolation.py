"""Extrapolates orbitals and levels from the last geometries of a trajectory or a relaxation."""

import os
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, adjoint, in_single
from ...stiefel.curves import nearest_orthonormal
K=lambda n,d: float(os.environ.get(n,d))
MOST_GEOMETRIES = int(K("NP",6))


class Snapshot(NamedTuple):
    """Holds what was found at one geometry, for this process's stacks."""

    fractions: Array
    orbitals: Blocks  # in single precision
    levels: Blocks | None  # with smearing, those of the pseudo-Hamiltonian, which set the occupations


@cache
def reversible_weights(count: int,m=0) -> Array:
    m=m or int(K("EV",1))
    if count<4: m=count
    m=min(m,(count+1)//2)
    powers = [*range(0, 2*m, 2), *range(1, 2 * (count - m), 2)]
    times = -np.arange(1.0, count + 1)
    return np.linalg.solve(times ** np.array(powers)[:, None], np.eye(count)[0])


def trajectory_weights(displacements: Array) -> Array | None:
    count=len(displacements)
    if count<2: return None
    if K("LSQ",0):
        d=displacements/np.linalg.norm(displacements[0])
        g=d@d.T; s=np.linalg.norm(displacements[0])
        k=g+K("Q",1e-4)*g**2+K("LSQ",0)*np.eye(count)
        w=np.linalg.solve(k,np.ones(count)); return w/w.sum()
    return reversible_weights(count)


def extrapolated0(algebra: Algebra, block: int, history: Sequence[Snapshot], weights: Array):
    latest = history[0].orbitals[block]
    x, eta = float(weights[0]) * latest, None
    if history[0].levels:
        eta=weights[0]*history[0].levels[block][:,None]*np.eye(latest.shape[2])
    for i,(weight, past) in enumerate(zip(weights[1:], history[1:], strict=False)):
        older = past.orbitals[block]
        rotation = nearest_orthonormal(algebra.gram(older, latest))
        x = algebra.subtract_product(x, older, -weight * rotation)
        if i==0: first=algebra.subtract_product(latest,older,rotation)
        if past.levels:
            eta = eta + weight * (adjoint(rotation) * past.levels[block][:, None]) @ rotation
    if history[0].levels and K("D",0):
        e=history[0].levels[block]; g=in_single(np.clip((e[:,-1:]-e)/K("D",0),0,1))[:,None]
        low=latest+K("LO",0)*first
        x=low+(x-low)*g
        e0=e[:,None]*np.eye(latest.shape[2]); gg=np.minimum(g,g.swapaxes(1,2)) if K("MIN",1) else np.maximum(g,g.swapaxes(1,2))
        eta=e0+(eta-e0)*gg
    return x, eta

def extrapolated(algebra,block,history,weights):
    x,eta=extrapolated0(algebra,block,history,weights)
    if K("MIX",0):
        e=history[0].levels[block]; g=in_single(np.clip((e[:,-1:]-e)/K("MIX",0)-1,0,1))[:,None]
        x2,eta2=extrapolated0(algebra,block,history,reversible_weights(len(history),2))
        x=x+(x2-x)*g; eta=eta+(eta2-eta)*np.minimum(g,g.swapaxes(1,2))
    return x,eta
