"""One spin's density can be negative: by a core correction's ripples, by mixing, or by negative occupations."""

import numpy as np
import pytest
from ase import Atoms

import ksafbb
from ksafbb.xc.functional import Functional


def lda(up, down, has_core=True):
    variables = np.array([[[up]], [[down]]])
    derivatives = np.zeros_like(variables)
    return Functional("lda,pw", has_core=has_core)(variables, derivatives)[0], derivatives[:, 0, 0]


@pytest.mark.parametrize("has_core", [True, False])
def test_an_lda_takes_the_total_as_fully_polarised(has_core):
    assert lda(3e-3, -1e-3, has_core)[0] == pytest.approx(lda(2e-3, 0.0)[0])
    above, below = (lda(up, -1e-3, has_core)[0] for up in (1.001e-3, 0.999e-3))  # the total changes its sign
    assert above == pytest.approx(below, abs=1e-7)


@pytest.mark.parametrize("densities", [(3e-3, -1e-3), (1e-3, -3e-3), (-1e-3, -2e-3), (3e-3, -1e-4), (2e-4, -3e-3)])
@pytest.mark.parametrize("has_core", [True, False])
def test_the_potential_is_the_slope_of_the_energy(densities, has_core):
    steps = 1e-8 * np.eye(2)
    slopes = [(lda(*(densities + h), has_core)[0] - lda(*(densities - h), has_core)[0]) / 2e-8 for h in steps]
    assert lda(*densities, has_core)[1] == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("solver", ["afbb", "scf"])
def test_an_empty_spin_settles_though_its_occupation_is_negative(solver):
    atom, options = Atoms("H", cell=[4.2] * 3, pbc=True, magmoms=[1]), {"ecut": 8, "xc": "lda,pz", "solver": solver}
    smeared = ksafbb.solve(atom, smearing=0.02, smearing_method="methfessel-paxton", max_cycle=20, **options)
    assert smeared.converged
    assert smeared.e_free == pytest.approx(ksafbb.solve(atom, **options).e_tot, abs=1e-6)
