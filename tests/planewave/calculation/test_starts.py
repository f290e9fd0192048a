"""Magnetic orders: keeping the one that was asked for, and searching for the lowest."""

import numpy as np
import pytest
from ase import Atoms
from systems import silicon

import ksafbb

OPTIONS = {"ecut": 3, "kmesh": (1, 1, 2), "smearing": 0.005}


def chain(moments=None):
    """Hydrogen atoms so far apart that each has a moment, and neighbours are antiparallel."""
    return Atoms("H2", [[0, 0, 0], [0, 0, 2.4]], cell=[3.4, 3.4, 4.8], pbc=True, magmoms=moments)


@pytest.fixture(scope="module")
def antiparallel():
    return ksafbb.solve(chain([1, -1]), symmetry=False, **OPTIONS)


def test_the_operation_that_exchanges_the_spins_changes_nothing(antiparallel, solved):
    mf = solved(chain([1, -1]), kshift=(0, 0, 0), **OPTIONS)
    assert mf.e_free == pytest.approx(antiparallel.e_free, abs=1e-7) and len(mf.minima) == 1
    assert mf.magnetic_moments[0] > 0.5 and abs(mf.magnetic_moments.sum()) < 1e-10


@pytest.mark.parametrize("moments", [None, [1, 1]])
@pytest.mark.parametrize("shift", [(0, 0, 0), (1, 0, 0)])
def test_further_starts_find_the_antiferromagnet(moments, shift, solved):
    first, lowest = (solved(chain(m), kshift=shift, **OPTIONS) for m in (moments, [1, -1]))
    mf = ksafbb.solve(chain(moments), starts=3, kshift=shift, **OPTIONS)
    assert mf.converged and mf.e_free == pytest.approx(lowest.e_free, abs=1e-7) and np.prod(mf.magnetic_moments) < -0.3
    energies = [minimum.e_free for minimum in mf.minima]
    assert (
        energies == sorted(energies) and energies[0] == mf.e_free and min(abs(first.e_free - np.array(energies))) < 1e-7
    )


def test_a_stated_spin_is_kept():
    assert ksafbb.solve(chain(), starts=4, spin=2, **OPTIONS).magnetic_moment == pytest.approx(2)
    assert not ksafbb.solve(chain(), starts=3, spin=0, **OPTIONS).magnetic_moments.any()


def test_an_insulator_has_one_minimum():
    mf = ksafbb.solve(silicon(), ecut=3, kmesh=(2, 2, 2), starts=4)
    assert len(mf.minima) == 1 and len(mf.kpts) == 3


def test_a_checkpoint_resumes_a_search(antiparallel, tmp_path):
    runs = []

    def stop_in_the_third_run(envs):
        runs.extend([None] * (envs["cycle"] == 0))
        if len(runs) == 4:  # the third is the save after the second start
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ksafbb.solve(chain(), starts=3, checkpoint=tmp_path / "run.h5", callback=stop_in_the_third_run, **OPTIONS)
    resumed = ksafbb.restart(tmp_path / "run.h5")
    steps = []
    again = ksafbb.solve(chain(), starts=3, checkpoint=tmp_path / "run.h5", callback=steps.append, **OPTIONS)
    for mf in (resumed, again):
        assert mf.e_free == pytest.approx(antiparallel.e_free, abs=1e-7) and len(mf.minima) == 3
    assert len(steps) <= 2  # the finished search is not made again
