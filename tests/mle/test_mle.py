import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpurn_jax as rp


@pytest.mark.parametrize(
    ("name", "alpha", "beta", "log_likelihood"),
    [("seattle_rain", 0.7860, 0.4359, -839.818), ("daily_flights", 0.1064, 0.9187, -6393.054)],
)
def test_reaches_the_reference_values(name, alpha, beta, log_likelihood):
    mle = rp.fit_mle(rp.example_data(name))
    assert mle.converged
    assert mle.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert (mle.urn.alpha, mle.urn.beta) == pytest.approx((alpha, beta), abs=2e-4)


@pytest.mark.slow
def test_two_memories_and_a_season_reach_the_reference_values():
    rain = rp.example_data("seattle_rain")
    mle = rp.fit_mle(rain, memories=2)
    assert mle.log_likelihood == pytest.approx(-828.562, abs=1e-3)
    assert [*mle.urn.alpha, *mle.urn.beta] == pytest.approx(
        [1.297, 0.0988, 0.217, 0.9357], abs=1e-3
    )
    flights = rp.fit_mle(rp.example_data("daily_flights"), memories=2)
    assert flights.log_likelihood == pytest.approx(-6375.768, abs=1e-3)
    day = {"day": np.concatenate([np.arange(n) + 1 for n in rain.lengths])}
    dated = rp.Sequences(rain.codes, rain.lengths, rain.categories, covariates=day)
    mle = rp.fit_mle(dated, formula="sin(2 * pi * day / 365.25) + cos(2 * pi * day / 365.25)")
    assert mle.log_likelihood == pytest.approx(-813.949, abs=1e-3)
    assert (mle.urn.alpha, mle.urn.beta) == pytest.approx((0.5585, 0.2739), abs=2e-4)


@pytest.mark.slow
def test_a_memory_that_gains_nothing_is_left_empty(data):
    runs = like(data, [0, 0, 0, 1, 1, 1, 2, 2, 2])
    with pytest.warns(rp.IdentifiabilityWarning, match="not needed. Try memories=1|Markov"):
        one, two = (rp.fit_mle(runs, "none", memories=m) for m in (1, 2))
    assert sorted(two.urn.alpha) == pytest.approx([0, float(one.urn.alpha)], rel=1e-4)
    assert "not needed" in two.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("pooling", "groups"), [("complete", 1), ("none", 4)])
def test_standard_errors_invert_the_hessian(x64, data, pooling, groups):
    mle, draws = rp.fit_mle(data, pooling), data.to_arrays()

    def log_likelihood(x):
        p0 = jnp.broadcast_to(x[2:].reshape(groups, 2), (4, 2))
        urn = rp.Urn(x[0], x[1], jnp.concatenate([p0, 1 - p0.sum(1, keepdims=True)], 1))
        padded = np.array([np.resize(path, 500) for path in draws])
        psi = jnp.take_along_axis(rp.predictive_means(urn, padded)[:, :-1], padded[..., None], 2)
        return (jnp.log(psi[..., 0]) * (np.arange(500) < data.lengths[:, None])).sum()

    def flat(urn):
        return np.append([urn.alpha, urn.beta], urn.b0[..., :2])

    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_likelihood))(flat(mle.urn)))
    np.testing.assert_allclose(flat(mle.stderr), np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert "stderr" in repr(mle)


def like(data, codes):
    return rp.Sequences(np.resize(codes, data.codes.shape), data.lengths, data.categories)


def test_alpha_and_an_unseen_colour_on_their_boundaries(data):
    with pytest.warns(rp.IdentifiabilityWarning, match="beta is not identified"):
        mle = rp.fit_mle(like(data, [0, 1]))
    assert (mle.urn.alpha, mle.converged, mle.on_boundary) == (0, True, ("alpha", "beta", "b0"))
    np.testing.assert_allclose(mle.urn.b0, [0.5, 0.5, 0], atol=1e-6)
    np.testing.assert_allclose(mle.stderr.b0, [np.sqrt(0.25 / 1500)] * 2 + [np.nan], rtol=1e-4)
    assert np.isnan(mle.stderr.alpha)


def test_beta_on_its_boundaries(data):
    with pytest.warns(rp.IdentifiabilityWarning, match="Markov"):
        assert rp.fit_mle(like(data, [0, 0, 0, 1, 1, 1, 2, 2, 2])).urn.beta == 0
    draws = np.asarray(rp.simulate(jax.random.key(0), rp.Urn(1, 1.05, [1, 1, 1]), 500, 4))
    with pytest.warns(rp.IdentifiabilityWarning, match="Pólya"):
        mle = rp.fit_mle(like(data, draws[np.arange(500) < data.lengths[:, None]]))
    assert (mle.urn.beta, mle.on_boundary, mle.converged) == (1, ("beta",), True)


@pytest.mark.slow
def test_separation_is_told_from_correlated_terms(data):
    x = np.random.default_rng(0).normal(size=1500)
    covariates = {"x": x, "year": 2000 + x}
    usual, separated = (
        rp.Sequences(codes, data.lengths, data.categories, covariates=covariates)
        for codes in (data.codes, np.where(x > 0, 2, data.codes % 2))
    )
    raw, centred = (rp.fit_mle(usual, formula=f"{z} + I({z} ** 2)") for z in ("year", "x"))
    np.testing.assert_allclose(raw.coefficient.iloc[1], centred.coefficient.iloc[1], atol=1e-4)
    with pytest.warns(rp.IdentifiabilityWarning, match="rule a category out|alpha is 0"):
        mle = rp.fit_mle(separated, formula="x")
    assert not mle.converged
    assert "values of 'x' rule a category out" in mle.warnings[-1]


def test_constant_clusters_have_no_maximum(data):
    with (
        pytest.warns(rp.IdentifiabilityWarning, match="beta is at 1"),
        pytest.warns(rp.ConvergenceWarning, match="no clear maximum"),
    ):
        assert not rp.fit_mle(like(data, np.repeat([0, 1, 2, 0], data.lengths))).converged


def test_a_boundary_above_the_peak_found_is_climbed_too():
    # Every start ends at a peak lower than that at beta = 0.
    digits = "00000001000000110010000000000020000000000000000000"
    digits += "00000000100000000000000000000000000000000100001000"
    draws = np.array([[int(x) for x in digits]])
    with pytest.warns(rp.IdentifiabilityWarning, match="Markov"):
        mle = rp.fit_mle(draws)
    assert mle.converged
    p0, steps = np.asarray(mle.urn.b0), draws[0]
    weights = p0[steps[1:]] + mle.urn.alpha * (steps[1:] == steps[:-1])
    # At beta = 0, the slope in alpha has a closed form.
    assert ((steps[1:] == steps[:-1]) / weights).mean() == pytest.approx(1 / (1 + mle.urn.alpha))


def test_odds_ratios_are_those_of_the_table_of_counts():
    # No category follows itself, so alpha is 0, and the odds ratios have a closed form.
    codes = np.r_[np.tile([0, 1, 0, 2], 30), np.tile([0, 1, 2, 1, 2, 1], 10)] + 1
    income = np.repeat([0, 1000], [120, 60])
    data = rp.Sequences(codes, [180], "zabc", covariates={"income": income})
    with pytest.warns(rp.IdentifiabilityWarning, match="alpha is 0"):
        heading, table = rp.fit_mle(data, formula="income")._blocks()[2:4]
    assert "against 'a', for the given rise" in heading
    assert table.index.tolist() == ["income, b", "income, c"]
    for row, count in zip(table.to_numpy(), (30, 20), strict=True):
        margin = 1.959964 * np.sqrt(1 / 60 + 1 / 30 + 1 / 10 + 1 / count)
        ratios = (count / 10) / (30 / 60) * np.exp([0, -margin, margin])
        np.testing.assert_allclose(row, [1000, *ratios], rtol=1e-4)
