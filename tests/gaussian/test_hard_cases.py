import pytest
from hard_cases import CASES, is_stable, mean_field

from ksafbb import afbb


def solved(case):
    mf = afbb(mean_field(case)).run()
    assert mf.converged and is_stable(mf), case["name"]
    return mf.e_tot < case["e_lowest"] + 1e-6


@pytest.mark.parametrize(
    "case", [c for c in CASES if c["xc"] == "hf" and c["atom"].count(";") < 6], ids=lambda c: c["name"]
)
def test_small_case_reaches_the_lowest_energy(case):
    assert solved(case)


@pytest.mark.slow
def test_all_are_stable_and_nearly_all_lowest():
    assert sum(map(solved, CASES)) >= 22


@pytest.mark.slow
def test_a_flat_valley_is_followed_to_its_end():
    """The hole on fluorine turns almost freely: two modes are flat, and the gradient grows on the way down."""
    (case,) = (case for case in CASES if case["name"] == "lif_16a")
    runs = [afbb(mean_field(case), seed=seed).run() for seed in range(60)]
    assert sum(is_stable(mf) and mf.e_tot < case["e_lowest"] + 1e-6 for mf in runs) >= 58
