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
