import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import fft, sparse, stats

import rpurn_jax as rp
from rpurn_jax._chi2 import result, small_counts, whittle
from rpurn_jax._chi2.groups import sandwich
from rpurn_jax._data import matrices

pytestmark = pytest.mark.filterwarnings(
    "ignore::rpurn_jax.SmallSampleWarning", "ignore::rpurn_jax.IdentifiabilityWarning"
)


def songs(count, length, k, seed=0):
    """Independent draws from a Zipf distribution, of which the last category never occurs."""
    p0 = np.append(1 / np.arange(1, k), 0) / (1 / np.arange(1, k)).sum()
    codes = np.random.default_rng(seed).choice(k, count * length, p=p0)
    return rp.Sequences(codes, [length] * count, range(k)), p0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": songs(1, 1, 30)[1], "lam": 2},
        {"benchmark": 3, "lam": "clusters"},
        {"earlier": songs(12, 9, 30, seed=1)[0]},
        {"groups": np.arange(12) % 2},
        {"condition": np.arange(240) % 3, "groups": np.arange(12) % 2},
    ],
    ids=lambda x: "-".join(x),
)
def test_sparse_counts_give_the_same_result(options, monkeypatch):
    # Rounding can steer a simulation.
    monkeypatch.setattr(small_counts, "_COCHRAN", 0)
    monkeypatch.setattr(small_counts.SmallCounts, "simulates_overall", False)
    monkeypatch.setattr("rpurn_jax._chi2.pvalues._MANY_CELLS", 0)
    data = songs(12, 20, 30)[0]
    expected = rp.chi2_test(data, **options)
    monkeypatch.setattr(matrices, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(matrices, "_CELLS_PER_ENTRY", 0)
    monkeypatch.setattr(matrices, "_BLOCK_CELLS", 100)
    for name, found in vars(rp.chi2_test(data, **options)).items():
        if isinstance(found, pd.DataFrame):
            pd.testing.assert_frame_equal(found, getattr(expected, name))
        else:
            assert found == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_sparse_residuals_are_never_formed_but_agree(shape):
    rng = np.random.default_rng(0)
    matrix = rng.poisson(0.5, shape).astype(float)
    left, right = rng.normal(size=(shape[0], 2)), rng.normal(size=(2, shape[1]))
    found, values = matrices.Residuals(sparse.csr_array(matrix), left, right), matrix - left @ right
    np.testing.assert_allclose(found.column_squares(), (values**2).sum(0))
    assert found.squared_gram() == pytest.approx((np.linalg.svdvals(values) ** 4).sum())


def test_rare_categories_have_the_cosines_of_their_indicators():
    data, p0 = songs(2, 150, 40)
    bands = whittle.periodogram(data, lambda rows: np.tile(p0, (len(rows), 1)), 5, 2)
    whitened = np.eye(40)[data.padded][..., :-1] / np.sqrt(p0[:-1])
    cosines = fft.dct(whitened, axis=1, norm="ortho")
    np.testing.assert_allclose(bands.slowest[:, :-1], cosines[:, 1:3].reshape(4, -1), atol=1e-12)
    np.testing.assert_allclose(bands.slow, (cosines[:, 1:6] ** 2).sum(2))
    firsts = (bands.middle - (bands.width - 1) / 2).astype(int)
    np.testing.assert_allclose(bands.squares, np.add.reduceat((cosines**2).sum((0, 2)), firsts))


def test_drawing_by_step_is_dirichlet_multinomial():
    count, shares = 20_000, np.array([0.1, 0.3, 0.6])
    urns = np.full(count, 1.5), np.zeros(count, int), np.full(count, 0.7)
    colours, counts, statistics = small_counts._draw_by_step(
        5, shares, *urns, np.random.default_rng(0)
    )
    drawn = np.einsum("ij,ijk->ik", counts, np.eye(3)[colours])
    np.testing.assert_allclose(statistics, stats.chisquare(drawn, 5 * shares, axis=1).statistic)
    possible = [x for x in itertools.product(range(6), repeat=3) if sum(x) == 5]
    expected = count * stats.dirichlet_multinomial.pmf(possible, 1.5 * shares + [0.7, 0, 0], 5)
    assert stats.chisquare([(drawn == x).all(1).sum() for x in possible], expected).pvalue > 0.001


def test_the_f_test_of_groups_counts_every_direction():
    counts = np.random.default_rng(0).multinomial(50, np.full(500, 1 / 500), 420)
    found = sandwich(counts, np.array([210, 210])).f_df(counts.sum(0) / counts.sum())[0]
    assert found == pytest.approx(499, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("null", ["p0", "earlier", "groups", "condition"])
def test_memory_follows_the_observations(null):
    data = songs(4000, 5, 10_000)[0]
    values = "common", data, np.arange(4000) % 2, np.arange(20_000) % 2
    value = dict(zip(("p0", "earlier", "groups", "condition"), values, strict=True))[null]
    tracemalloc.start()
    with pytest.warns(rp.InputWarning, match=r"only \d+ of the 10,000 categories"):
        rp.chi2_test(data, **{null: value})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000 * 10_000


def test_the_leading_categories_include_the_one_that_sets_a_cluster_apart(monkeypatch):
    counts = songs(10, 500, 60)[0].counts.copy()
    counts[7, 59] = 12
    whole = rp.chi2_test(counts=counts, lam=1)
    monkeypatch.setattr(result, "_MOST_CELLS", 100)
    monkeypatch.setattr(result, "_LEADING_CELLS", 200)
    with pytest.warns(rp.InputWarning, match="only 20 of the 60 categories"):
        test = rp.chi2_test(counts=counts, lam=1)
    kept = test.residuals.columns
    assert {0, 1, 59} < set(kept)
    assert "more 59" in repr(test)
    assert "max_categories= (--max-categories)" in test.warnings[0]
    pd.testing.assert_frame_equal(test.clusters, whole.clusters)
    pd.testing.assert_frame_equal(test.residuals, whole.residuals[kept])
    pd.testing.assert_frame_equal(test.expected, whole.expected[kept])
    np.testing.assert_allclose(test.intervals.loc[7], whole.intervals.loc[7].loc[kept])
