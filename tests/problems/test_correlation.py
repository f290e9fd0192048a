import numpy as np
import pytest

from ksafbb import nearest_correlation
from ksafbb.problems.correlation_input import fixed_entries


def example_3(order):
    index = np.arange(order)
    return 0.5 + 0.5 * np.exp(-0.05 * abs(index[:, None] - index))


@pytest.mark.parametrize(
    ("rank", "residual"), [(2, 156.392381), (5, 78.828747), (20, 15.706870), (50, 4.139174), (100, 1.466281)]
)
def test_example_3_matches_pymanopt(rank, residual):
    result = nearest_correlation(example_3(500), rank)
    assert result.success and result.residual == pytest.approx(residual, rel=1e-5)
    assert result.factor.shape == (500, rank)
    assert abs(result.matrix - result.factor @ result.factor.T).max() < 1e-14


def test_indefinite_matrix_matches_higham():
    """Higham, IMA J. Numer. Anal. 22, 329 (2002)."""
    matrix = nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]], 3).matrix
    assert matrix[0, 1:] == pytest.approx([0.7607, 0.1573], abs=1e-4)


def test_a_matrix_that_pca_cannot_start():
    """Unit vectors spread evenly over the circle have |X - I|^2 = n^2 / 2 - n."""
    assert nearest_correlation(np.eye(6), 2).residual == pytest.approx(np.sqrt(12))


def test_zero_weights_complete_a_low_rank_matrix():
    generator = np.random.default_rng(0)
    truth = np.corrcoef(generator.standard_normal((30, 4)))
    weights = np.triu(generator.uniform(0.5, 2, (30, 30)) * (generator.random((30, 30)) < 0.7))
    weights += weights.T
    result = nearest_correlation(np.where(weights > 0, truth, 0), 3, weights=1e-3 * weights)
    assert abs(result.matrix - truth).max() < 1e-5


def test_fixed_entries_are_met_in_each_form():
    entries = {(5, 1): 0.0, (2, 30): -0.4, (7, 8): 0.3}
    array = np.full((40, 40), np.nan)
    array[tuple(np.transpose(list(entries)))] = list(entries.values())
    for form in (entries, [(*pair, value) for pair, value in entries.items()], array):
        assert set(zip(*fixed_entries(form, 40), strict=True)) == {(5, 1, 0.0), (30, 2, -0.4), (8, 7, 0.3)}
    result = nearest_correlation(example_3(40), 4, fixed=array)
    assert result.success
    assert [result.matrix[pair] for pair in entries] == pytest.approx(list(entries.values()), abs=1e-7)


def test_many_fixed_entries_at_a_low_rank_succeed():
    generator = np.random.default_rng(0)
    target = np.corrcoef(generator.standard_normal((60, 20)) + 0.7 * generator.standard_normal(20))
    entries = {(i, (i + shift) % 60): 0.0 for i in range(60) for shift in (1, 7, 19)}
    result = nearest_correlation(target, 8, fixed=entries)
    assert result.success and max(abs(result.matrix[pair]) for pair in entries) < 1e-7


def test_one_fixed_entry_has_a_closed_form():
    assert nearest_correlation(np.eye(3), 3, fixed={(0, 1): 0.5}).residual == pytest.approx(np.sqrt(0.5), abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"C": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"C": np.full((3, 3), np.nan)}, "finite"),
        ({"C": np.ones((2, 3))}, "square"),
        ({"weights": -np.ones((3, 3))}, "negative"),
        ({"rank": 0}, "rank"),
        ({"rank": 4}, "rank"),
        ({"fixed": {(0, 1): 1.5}}, "cannot be met"),
        ({"fixed": {(0, 1): 0.5, (1, 0): 0.4}}, "cannot be met"),
        ({"fixed": {(0, 3): 0.5}}, "outside"),
        ({"fixed": {(0, 1): 0.9, (1, 2): 0.9, (0, 2): -0.9}}, "cannot be met"),
        ({"rank": 2, "fixed": {(0, 1): 0, (1, 2): 0, (0, 2): 0}}, "cannot be met"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(ValueError, match=cause):
        nearest_correlation(**{"C": np.eye(3), "rank": 3} | changes)


SAMPLED = np.corrcoef(np.random.default_rng(0).normal(size=(12, 30)))


@pytest.mark.parametrize(
    ("rank", "entries"),
    [
        (12, {(0, 1): 1}),
        (3, {(0, 1): -1}),
        (12, dict.fromkeys([(0, 1), (1, 2), (0, 2)], -0.5)),
        (1, {(0, 1): -1, (2, 1): 1}),
    ],
)
def test_fixed_entries_on_the_edge_of_the_possible(rank, entries):
    matrix = nearest_correlation(SAMPLED, rank, fixed=entries).matrix
    assert [matrix[pair] for pair in entries] == pytest.approx(list(entries.values()), abs=1e-7)


def test_a_symmetric_matrix_does_not_hold_the_run_on_a_saddle():
    # Two clusters of four plane vectors, 60 degrees apart, miss only the 24 entries within them, each by 1/2.
    assert nearest_correlation((np.eye(8) + 1) / 2, 2).residual <= np.sqrt(24 / 4) + 1e-6


@pytest.mark.parametrize("weight", [1e3, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_weight_acts_like_a_fixed_entry(weight, seed):
    """Whatever the last bits of the matrix are."""
    weights, bits = np.ones((12, 12)), np.random.default_rng(seed).integers(-2, 3, (12, 12))
    weights[0, 1] = weights[1, 0] = weight
    expected = nearest_correlation(SAMPLED, 3, fixed={(0, 1): SAMPLED[0, 1]}).residual
    result = nearest_correlation(SAMPLED * (1 + 2e-16 * (bits + bits.T)), 3, weights)
    assert result.success and result.residual == pytest.approx(expected, rel=1e-3)
