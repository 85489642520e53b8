"""The theory of several memories, against the impulse response, enumeration and simulation."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import rpurn_jax as rp
from rpurn_jax import theory
from rpurn_jax._core.long_run import long_run
from tests.reference import all_paths, multiscale_probability

KEY, P0 = jax.random.key(0), np.array([0.5, 0.3, 0.2])
URN = rp.MultiscaleUrn([1.2, 0.06], [0.2, 0.95], P0)
PATHS = all_paths(3, 5)
PEARSON = stats.chisquare((PATHS[..., None] == np.arange(3)).sum(1), 5 * P0, axis=1).statistic
SUPPORTED = ("lam", "finite_lam", "autocorrelation", "power", "sample_size")


def correlations(urn, count=3000):
    """rho_0, rho_1 and so on, from the impulse response of the linear filter."""
    odds = urn.alpha / (1 - urn.beta)
    w, m, response = odds / (urn.b0.sum() + odds.sum()), 0 * odds, []
    for h in range(count):
        response.append((h == 0) + w @ m)
        m = urn.beta * m + (1 - urn.beta) * response[-1]
    products = np.correlate(response, response, "full")[count - 1 :]
    return products / products[0]


def enumerated(x):
    return np.array([multiscale_probability(x[:2], x[2:4], x[4:], path) for path in PATHS])


def slopes(function, urn):
    """Derivatives by the complex step, which is exact to rounding."""
    point = np.concatenate(jax.tree.leaves(urn))
    return np.array([function(point + 1e-30j * x).imag / 1e-30 for x in np.eye(len(point))])


@pytest.mark.parametrize("urn", [URN, rp.MultiscaleUrn([1, 0, 0.2], [0, 0.5, 0.9], [2, 1, 1])])
def test_the_long_run_is_that_of_the_impulse_response(x64, urn):
    rho, lags = correlations(urn), np.arange(3000)
    np.testing.assert_allclose(theory.autocorrelation(urn, lags[:200]), rho[:200], rtol=1e-8)
    assert theory.lam(urn) == pytest.approx(2 * rho.sum() - 1)
    gamma = long_run(urn.alpha, urn.beta, np.asarray(urn.b0.sum())).gamma
    assert 1 / (1 - gamma) == pytest.approx(lags @ rho / rho[1:].sum())


@pytest.mark.slow
def test_finite_lam_from_the_stationary_law_and_far_out(x64):
    rho, sizes = correlations(URN), np.array([1, 40, 10**9])
    expected = [2 * rho[:n] @ (1 - np.arange(len(rho[:n])) / n) - 1 for n in sizes]
    np.testing.assert_allclose(theory.finite_lam(URN, sizes, stationary=True), expected)
    assert theory.finite_lam(URN, sizes)[2] == pytest.approx(float(URN.lam), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [[0.2, 0.95], [0.0, 1.0]])
def test_finite_lam_and_its_gradient_match_enumeration(x64, beta):
    urn = rp.MultiscaleUrn(URN.alpha, beta, P0)
    value, gradient = jax.value_and_grad(theory.finite_lam)(urn, 5)
    assert value == pytest.approx(enumerated(np.r_[URN.alpha, beta, P0]) @ PEARSON / 2)
    expected = slopes(enumerated, urn)[:4] @ PEARSON / 2
    np.testing.assert_allclose(ravel_pytree(gradient)[0][:4], expected, rtol=1e-8)


@pytest.mark.slow
def test_lambda_the_test_and_its_power_match_simulation():
    count, steps, other = 20_000, 3000, [0.44, 0.3, 0.26]
    null, moved = (
        np.asarray(rp.simulate_counts(KEY, rp.MultiscaleUrn(URN.alpha, URN.beta, x), steps, count))
        for x in (P0, other)
    )
    Q, Q_moved = (stats.chisquare(x, steps * P0, axis=1).statistic for x in (null, moved))
    test = rp.chi2_test(counts=null[:3], lam=URN, finite=True)
    assert abs(Q.mean() / 2 - test.lam) < 4 * stats.sem(Q / 2)
    assert test.lam < rp.chi2_test(counts=null[:3], lam=URN).lam == pytest.approx(float(URN.lam))
    rate = (Q_moved > test.lam * stats.chi2.isf(0.05, 2)).mean()
    # 0.01 is for the skewness that the formula leaves out.
    assert abs(theory.power(URN, other, steps) - rate) < 4 * np.sqrt(0.25 / count) + 0.01
    size = int(theory.sample_size(URN, other))
    assert theory.power(URN, other, size - 1) < 0.8 <= theory.power(URN, other, size)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "coupled"])
def test_sensitivities_match_enumeration(method):
    def repeats(draws):
        return (draws[..., 0] == draws[..., -1]) + (draws == 1).sum(-1) / 5

    found = rp.sensitivity(KEY, repeats, URN, 5, 200_000, method=method)
    assert isinstance(found.grad, rp.MultiscaleUrn)
    gradient, error = (ravel_pytree(x)[0] for x in (found.grad, found.stderr))
    expected = slopes(enumerated, URN) @ repeats(PATHS)
    assert (abs(gradient - expected) < 4 * error).all()
    assert (abs(expected) > 4 * error).sum() >= 5
    if method == "score":
        slope = jax.grad(lambda urn: rp.expectation(KEY, repeats, urn, 5, 200_000))(URN)
        np.testing.assert_allclose(ravel_pytree(slope)[0], gradient, rtol=1e-3)


def test_batches_and_traced_urns():
    urns = rp.MultiscaleUrn([URN.alpha, [0.3, 0]], [0.9, 0.95], P0)
    assert urns.lam[1] == pytest.approx(float(rp.Urn(0.3, 0.9, P0).lam), rel=1e-5)
    traced = jax.jit(jax.vmap(lambda x: theory.lam(rp.MultiscaleUrn(URN.alpha, x, P0))))
    found = traced(jnp.array([[0.9, 0.95], [0.2, 1.0]]))
    np.testing.assert_allclose(found, [urns.lam[0], np.nan], rtol=1e-5)
    with pytest.raises(ValueError, match="needs beta < 1"):
        theory.lam(rp.MultiscaleUrn([1, 1], [0.5, 1], P0))


def arguments(name):
    return inspect.signature(getattr(theory, name)).parameters


@pytest.mark.parametrize(
    "name", [x for x in theory.__all__ if "urn" in arguments(x) and x not in SUPPORTED]
)
def test_the_rest_refuses_it_by_name(name):
    count = sum(x.default is x.empty for x in arguments(name).values())
    with pytest.raises(ValueError, match="one memory, got MultiscaleUrn"):
        getattr(theory, name)(URN, *[[1, 1, 1]] * (count - 1))
