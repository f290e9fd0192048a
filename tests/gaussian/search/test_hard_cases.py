import pytest
from hard_cases import CASES, cases_of, is_stable, mean_field

from ksafbb import afbb


def solved(case, **options):
    mf = afbb(mean_field(case), **options).run()
    assert mf.converged and is_stable(mf), case["name"]
    return mf.e_tot < case["e_lowest"] + 1e-6


def is_small(case):
    return case["xc"] == "hf" and case["atom"].count(";") < 6


@pytest.mark.parametrize("case", [c for c in CASES if is_small(c) and c["method"] != "RO"], ids=lambda c: c["name"])
def test_small_case_reaches_the_lowest_energy(case):
    assert solved(case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_all_are_stable_and_lowest(seed):
    assert [case["name"] for case in CASES if not solved(case, seed=seed)] == []


@pytest.mark.slow
@pytest.mark.parametrize("case", cases_of("atoms_3d"), ids=lambda case: case["name"])
def test_a_3d_atom_ends_no_higher_than_any_fixed_filling(case):
    mf = afbb(mean_field(case)).run()
    assert mf.converged and mf.e_tot < case["e_lowest"] + 1e-6


@pytest.mark.parametrize("name", ["fe_rohf", "ni_uhf"])
def test_the_first_further_starts_move_an_electron_from_3d_to_4s(name):
    (case,) = (case for case in cases_of("atoms_3d") if case["name"] == name)
    mf = afbb(mean_field(case), starts=4).run()
    assert mf.e_tot == pytest.approx(case["e_lowest"], abs=1e-6)


@pytest.mark.slow
def test_the_search_does_as_well_as_30_random_starts():
    cases = cases_of("minima_held_out")
    assert sum(afbb(mean_field(case)).kernel() < case["e_lowest"] + 1e-6 for case in cases) >= 0.9 * len(cases)


@pytest.mark.slow
def test_a_flat_valley_is_followed_to_its_end():
    """The hole on fluorine turns almost freely: two modes are flat, and the gradient grows on the way down."""
    (case,) = (case for case in CASES if case["name"] == "lif_16a")
    runs = [afbb(mean_field(case), seed=seed, starts=1).run() for seed in range(60)]
    assert sum(is_stable(mf) and mf.e_tot < case["e_lowest"] + 1e-6 for mf in runs) >= 58
