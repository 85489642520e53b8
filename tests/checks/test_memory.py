import itertools

import numpy as np
import pytest
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._checks.memory import Agreement


def test_the_scores_count_the_pairs_that_agree():
    rng, lengths = np.random.default_rng(0), [700, 1, 30, 100]
    data = rp.Sequences(rng.integers(3, size=sum(lengths)), lengths, "abc")
    agreement, expected = Agreement(data), np.zeros(6)
    assert agreement.time_scales.tolist() == [1, 2, 4, 10, 64, 256]
    for codes in data.to_arrays():
        s, t = np.nonzero(codes[:, None] == codes)
        lags = (t - s)[(t > s) & (t - s <= 24)]
        expected[:4] += [((1 - 1 / x) ** (lags - 1)).sum() for x in (1, 2, 4, 10)]
        expected[4:] += [(s // x == t // x).sum() * (len(codes) > 64) for x in (64, 256)]
    np.testing.assert_allclose(agreement(data.codes), expected)


def test_the_pvalue_is_that_of_every_order():
    # With three observations, only whether the two alike are neighbours can vary.
    paths = [[0, 0, 1], [2, 1, 1], [1, 0, 0], [2, 2, 0], [1, 1, 2]]
    orders = list(itertools.product(*map(itertools.permutations, paths)))
    exact = np.mean([all(x[0] != x[2] for x in order) for order in orders])
    pvalue = rp.memory_test(paths, num_permutations=3999).pvalue
    assert abs(pvalue - exact) < 4 * np.sqrt(exact * (1 - exact) / 4000)


def test_differences_between_clusters_are_not_memory():
    rng, shares = np.random.default_rng(0), np.array([[0.1], [0.5], [0.9]])
    tests = [
        rp.memory_test(1 * (rng.random((3, 80)) < shares), num_permutations=19, seed=seed)
        for seed in range(200)
    ]
    rejected = sum(x.pvalue <= 0.25 for x in tests)
    assert stats.binomtest(rejected, 200, 0.25).pvalue > 0.001


def test_it_finds_a_short_memory_and_a_long_one():
    rng = np.random.default_rng(0)
    short = rng.integers(2, size=4000)
    short[1::2] = np.where(rng.random(2000) < 0.2, short[::2], short[1::2])
    long = 1 * (rng.random(4096) < np.resize([0.42, 0.58], 16).repeat(256))
    short, long = (rp.memory_test(x, num_permutations=199) for x in (short, long))
    assert short.pvalue == long.pvalue == 1 / 200
    assert short.time_scale <= 2 < 64 <= long.time_scale
    assert abs(long.kappa) < 0.05 < short.kappa


@pytest.mark.parametrize("codes", [[0], [[0, 0], [1, 1]], [0, 1] * 20])
def test_data_with_nothing_to_show_is_not_rejected(codes):
    assert rp.memory_test(codes, num_permutations=99).pvalue > 0.5


def test_sorted_rows_are_pointed_out():
    with pytest.warns(rp.MisfitWarning, match="sorted by category"):
        rp.memory_test([0] * 20 + [1] * 20, num_permutations=19)
