import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpurn_jax as rp
from tests.theory.enumeration import CASES, COUNTS, PATHS, STEPS, as_vector, law

KEY, CLUSTERS = jax.random.key(0), 2000
METHODS = ["score", "coupled"]
# Positions in (alpha, beta, b0, B0) of the parameters that would make new paths possible.
BLIND = {"absorbing": [2, 3, 4], "missing colour": [3, 6], "fleeting colour": [1, 3]}


def statistics(draws, urn):
    second = (draws == 1).sum()
    return jnp.stack([second, draws[0] == draws[-1], (urn.alpha + urn.B0[2] * urn.beta) * second])


def exact(name):
    alpha, beta, _, B0 = CASES[name]
    probabilities, slopes = law(name)
    second = COUNTS[:, 1]
    values = np.stack([second, PATHS[:, 0] == PATHS[:, -1], (alpha + B0[2] * beta) * second])
    gradient = values @ slopes
    gradient[2, [0, 1, 7]] += (second @ probabilities) * np.array([1, B0[2], beta])
    return values @ probabilities, gradient


@functools.cache
def estimator(method, **options):
    def run(key, urn):
        return rp.sensitivity(key, statistics, urn, STEPS, CLUSTERS, method=method, **options)

    return jax.jit(run)


def replicate(method, urn, count):
    """The value, its error, the gradient and its error, for `count` seeds."""
    keys = jax.random.split(KEY, count)
    runs = [jax.device_get(estimator(method)(key, urn)) for key in keys]
    value, error, grad, stderr = jax.tree.map(lambda *x: np.stack(x), *runs)
    return value, error, as_vector(grad), as_vector(stderr)


def assert_within_four_errors(estimates, errors, truth):
    pooled = np.sqrt((errors**2).sum(0)) / len(errors)
    assert np.all(abs(estimates.mean(0) - truth) <= 4 * pooled + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_both_methods_match_enumeration(method, name):
    value, error, grad, stderr = replicate(method, rp.Urn(*CASES[name]), 10)
    true_value, true_grad = exact(name)
    assert_within_four_errors(value, error, true_value)
    blind = np.isin(np.arange(8), BLIND.get(name, []) if method == "score" else [])
    assert np.isnan(grad[..., blind]).all()
    assert np.isnan(stderr[..., blind]).all()
    assert_within_four_errors(grad[..., ~blind], stderr[..., ~blind], true_grad[:, ~blind])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_intervals_cover(method):
    _, _, grad, stderr = replicate(method, rp.Urn(*CASES["markov"]), 200)
    covered = abs(grad - exact("markov")[1]) <= 1.96 * stderr
    error = np.sqrt(0.95 * 0.05 / 200)
    assert covered.mean(0).min() > 0.95 - 4 * error
    assert abs(covered.mean() - 0.95) < error


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_colour_too_rare_to_turn_up_gives_nan_and_not_zero(method):
    found = estimator(method)(KEY, rp.Urn(1, 0.5, [1, 1e-9, 2]))
    np.testing.assert_array_equal(np.isnan(found.grad.b0), [[False, True, False]] * 3)


def test_an_effect_too_faint_to_part_a_pair_is_not_reported_as_exactly_zero():
    found = estimator("coupled")(KEY, rp.Urn(1e-7, 0.5, [1, 2, 3]))
    assert not np.any(found.grad.beta[:2])
    assert np.all(found.stderr.beta[:2] > 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_batches_and_devices_change_only_the_rounding(method):
    urn = rp.Urn(*CASES["fluctuating"])
    spread = estimator(method, batch_size=301, mesh=jax.make_mesh((3,), ("x",)))(KEY, urn)
    for a, b in zip(*map(jax.tree.leaves, (spread, estimator(method)(KEY, urn))), strict=True):
        assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_long_paths_match_the_exact_moments(method):
    urn, expected = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2]), 2000 * np.array([0.5, 0.3, 0.2])

    def pearson(draws):
        return ((jnp.bincount(draws, length=3) - expected) ** 2 / expected).sum()

    run = jax.jit(lambda key: rp.sensitivity(key, pearson, urn, 2000, 600, method=method))
    found = jax.device_get(run(KEY))
    # Differences of the exact moments, from above, as B0 is at its boundary.
    theta = as_vector(urn) + 1e-7 * np.eye(9, 8)
    with jax.enable_x64(True):
        nudged = rp.Urn(theta[:, 0], theta[:, 1], theta[:, 2:5], theta[:, 5:])
        mean, covariance = map(np.asarray, rp.theory.count_moments(nudged, 2000))
    means = ((covariance.diagonal(0, 1, 2) + (mean - expected) ** 2) / expected).sum(1)
    slopes = (means[:8] - means[8]) / 1e-7
    assert_within_four_errors(as_vector(found.grad)[None], as_vector(found.stderr)[None], slopes)


@pytest.mark.slow
def test_a_million_clusters_keep_their_digits_in_float32():
    def offset(draws, by=1_000_000):
        return by + (draws[0] == 0)

    found = rp.sensitivity(KEY, offset, rp.Urn(1, 0.5, [1, 3]), 1, 1_000_000, batch_size=500)
    assert_allclose(found.value, 1_000_000.25, rtol=0, atol=0.07)
    assert_allclose(found.value_stderr, np.sqrt(3 / 16) / 1000, rtol=0.01)
    assert np.all(abs(found.grad.b0 - np.array([3, -1]) / 16) < 4 * found.stderr.b0)
    assert found.grad.alpha == 0


def test_an_invalid_traced_urn_gives_nan():
    urn = jax.tree.map(np.negative, rp.Urn(*CASES["fluctuating"]))
    assert all(np.isnan(x).all() for x in jax.tree.leaves(estimator("score")(KEY, urn)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda draws, urn: draws.sum() > urn.lam}, "step function"),
        ({"f": lambda draws, urn: jnp.where(draws.sum() > urn.lam, 1.0, 0.0)}, "step function"),
        ({"f": lambda draws: (draws[0], draws[1])}, "one real array"),
        ({"urn": rp.Urn([1, 2], 0.5, [1, 1])}, "single urn"),
        ({"method": "pathwise"}, "'score', 'coupled'"),
        ({"num_clusters": 1}, "num_clusters"),
        ({"step": 0}, "step"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"f": jnp.mean, "urn": rp.Urn(1, 0.5, [1, 1]), "num_steps": 3, "num_clusters": 9}
    with pytest.raises(ValueError, match=message):
        rp.sensitivity(KEY, **arguments | changes)
