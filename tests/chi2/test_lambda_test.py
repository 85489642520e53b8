import jax
import numpy as np
import pytest
from scipy import stats

import rpurn_jax as rp

P0 = np.array([0.5, 0.3, 0.2])
COUNTS = np.random.default_rng(0).multinomial(2000, [0.45, 0.33, 0.22], (2, 4))


def test_it_is_scipys_test_with_the_statistic_divided(x64):
    lam = np.array([1, 2, 5, 10.0])
    found = jax.jit(rp.lambda_test)(COUNTS, P0, lam)
    statistic = stats.chisquare(COUNTS, 2000 * P0, axis=-1).statistic
    np.testing.assert_allclose(found.statistic, statistic)
    np.testing.assert_allclose(found.pvalue, stats.chi2.sf(statistic / lam, 2))
    np.testing.assert_array_equal(found.df, np.full((2, 4), 2))


def test_it_agrees_with_the_test_of_labelled_data():
    found, full = (
        rp.lambda_test(COUNTS[0, 0], P0, 5),
        rp.chi2_test(counts=COUNTS[0, 0], p0=P0, lam=5),
    )
    assert [*map(float, found)] == pytest.approx([full.statistic, full.df, full.pvalue], rel=1e-5)


def test_a_colour_that_cannot_occur():
    found = rp.lambda_test([[60, 40, 0], [60, 40, 1]], [0.5, 0.5, 0], 4)
    assert found.df.tolist() == [1, 1]
    assert found.pvalue.tolist() == pytest.approx([2 * stats.norm.sf(1), 0], rel=1e-5)


def test_the_slope_in_lambda(x64):
    slope = jax.grad(lambda lam, counts: rp.lambda_test(counts, [0.5, 0.5], lam).pvalue)
    assert slope(4.0, [60, 40]) == pytest.approx(stats.chi2.pdf(1, 1) / 4)
    assert slope(4.0, [50, 50]) == 0
    rows = [[60, 40, 0], [0, 0, 0], [5, 5, 1]]
    first = jax.grad(lambda lam: rp.lambda_test(rows, [0.5, 0.5, 0], lam).pvalue[0])
    assert first(4.0) == pytest.approx(stats.chi2.pdf(1, 1) / 4)


@pytest.mark.parametrize(
    ("counts", "p0", "lam", "name"),
    [
        ([-1, 3], [0.5, 0.5], 1, "counts"),
        ([1, 3], [0.5, 0.9], 1, "p0"),
        ([1, 3], [1, 0], 1, "p0"),
        ([1, 3], [0.5, 0.5], 0, "lam"),
        ([1, 3], [0.5, 0.5], np.nan, "lam"),
        ([1, 3], [0.5, 0.5], np.inf, "lam"),
    ],
)
def test_bad_values_are_refused_or_when_traced_give_nan(counts, p0, lam, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        rp.lambda_test(counts, p0, lam)
    assert np.isnan(jax.jit(rp.lambda_test)(np.array(counts), np.array(p0), lam).pvalue)


def test_an_empty_row_and_wrong_shapes():
    assert np.isnan(rp.lambda_test([0, 0], [0.5, 0.5], 1).pvalue)
    with pytest.raises(ValueError, match=r"^p0 must end in an axis of 3"):
        rp.lambda_test(COUNTS, [0.5, 0.5], 1)
    with pytest.raises(ValueError, match=r"^lam has the leading axes \(3,\)"):
        rp.lambda_test(COUNTS, P0, np.ones(3))
