import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rpurn_jax as rp
from rpurn_jax import theory

P0 = np.array([0.5, 0.3, 0.2])
ALTERNATIVES = np.array([[0.42, 0.3, 0.28], [0.55, 0.33, 0.12], P0])
URN = rp.Urn(0.3, 0.9, P0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("urn", "reach", "num_clusters", "allowance"),
    [
        (rp.Urn(0.2, 0.3, P0), 0.35, 1, 0),
        (rp.Urn(0.2, 0.3, P0), 0.25, 4, 0),
        # Here N p / lambda falls to 17, where the docstring owns up to an error of 0.025.
        (URN, 1, 1, 0.025),
    ],
)
def test_power_matches_simulation(urn, reach, num_clusters, allowance):
    alternatives = P0 + reach * (ALTERNATIVES - P0)
    found = np.asarray(theory.power(urn, alternatives, 2000, num_clusters=num_clusters))
    critical = float(theory.finite_lam(urn, 2000)) * stats.chi2.isf(0.05, 2 * num_clusters)
    for shares, power in zip(alternatives, found, strict=True):
        truth = rp.Urn(urn.alpha, urn.beta, shares)
        counts = rp.simulate_counts(jax.random.key(0), truth, 2000, 8000)
        statistic = stats.chisquare(counts, 2000 * P0, axis=1)[0].reshape(num_clusters, -1)
        error = np.sqrt(power * (1 - power) / statistic.shape[1])
        assert abs(np.mean(statistic.sum(0) > critical) - power) < 4 * error + allowance
    assert_allclose(found[2], 0.05, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("num_steps", "num_clusters"), [(50, 1), (3, 30), (10**6, 1), (2, 3000)])
def test_two_colours_follow_the_noncentral_law(num_steps, num_clusters):
    shares = np.array([[0.5, 0.5], [0.501, 0.499], [0.65, 0.35], [0.95, 0.05]])
    found = theory.power(rp.Urn(0, 0, [1, 1]), shares, num_steps, num_clusters=num_clusters)
    variance = 4 * shares.prod(1)
    shift = num_clusters * num_steps * (shares[:, 0] - shares[:, 1]) ** 2 / variance
    exact = stats.ncx2.sf(stats.chi2.isf(0.05, num_clusters) / variance, num_clusters, shift)
    assert_allclose(found, exact, atol=1e-3)


@pytest.mark.slow
def test_sample_size_is_the_first_to_reach_the_power():
    wanted, shares = np.array([0.8, 0.5, 0.99]), ALTERNATIVES[[0, 0, 1]]
    size = np.asarray(theory.sample_size(URN, shares, wanted))
    for row in range(3):
        below, at = (theory.power(URN, shares, size[row] - less)[row] for less in (1, 0))
        assert below < wanted[row] <= at
    with pytest.raises(ValueError, match="too close"):
        theory.sample_size(URN, ALTERNATIVES, wanted)


@pytest.mark.slow
def test_sample_size_has_the_slope_of_its_curve():
    def size(alpha):
        return theory.sample_size(rp.Urn(alpha, 0.9, P0), ALTERNATIVES[0])

    # Nearly all the time would go on optimising code that runs four times.
    at = jax.jit(jax.value_and_grad(size), compiler_options={"xla_backend_optimization_level": 0})
    secant = (at(0.32)[0] - at(0.28)[0]) / 0.04
    assert_allclose(at(0.3)[1], secant, rtol=0.005)
    assert np.isnan(at(-1.0)[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"urn": rp.Urn(0.3, 1, P0)}, "beta < 1"),
        ({"urn": rp.Urn(0.3, 0.5, [1, 0, 1])}, "b0 > 0"),
        ({"alternative": [0.5, 0.2, 0.1]}, "sum to 1"),
        ({"alternative": [0.5, 0.5]}, "3 colours"),
        ({"level": 5}, "level"),
        ({"power": 0.01}, "between the level"),
        ({"num_clusters": 0}, "num_clusters"),
        ({"num_clusters": 10**6}, "float32"),
    ],
)
def test_bad_plans_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        theory.sample_size(**{"urn": URN, "alternative": ALTERNATIVES[0]} | changes)


@pytest.mark.slow
def test_the_hessian_of_power_is_the_slope_of_its_gradient(x64):
    def power(x):
        urn = rp.Urn(x[0], x[1], [0.5, 0.3, 0.2])
        return rp.theory.power(urn, [0.5 - x[2], 0.3, 0.2 + x[2]], 1000, num_clusters=2)

    point, gradient = np.array([0.3, 0.9, 0.08]), jax.jit(jax.grad(power))
    expected = [(gradient(point + h) - gradient(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.hessian(power))(point), expected, rtol=1e-6)
