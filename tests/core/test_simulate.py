import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import signal, stats

import rpurn_jax as rp
from rpurn_jax._core.randomness import threefry
from tests.reference import REGIMES, path_probabilities

KEY = jax.random.key(0)
URN = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2])


@pytest.mark.parametrize("regime", REGIMES)
def test_paths_have_their_exact_probabilities(regime):
    expected = 100_000 * path_probabilities(*REGIMES[regime], 4)
    draws = np.asarray(rp.simulate(KEY, rp.Urn(*REGIMES[regime]), 4, 100_000))
    observed = np.bincount(draws @ 3 ** np.arange(3, -1, -1), minlength=81)
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3


@pytest.mark.slow
def test_a_path_depends_on_its_key_and_number_alone():
    many = rp.simulate(KEY, URN, 5000, 300)
    np.testing.assert_array_equal(rp.simulate(KEY, URN, 5000, 1), many[:1])
    np.testing.assert_array_equal(rp.simulate(KEY, URN, 37, 7), many[:7, :37])
    assert (many[0] != many[1]).any()


@pytest.mark.slow
@pytest.mark.parametrize("num_steps", [0, 1, 37, 700])
def test_counts_are_those_of_the_paths(num_steps):
    draws = np.asarray(rp.simulate(KEY, URN, num_steps, 7))
    counts = (draws[..., None] == np.arange(3)).sum(1)
    np.testing.assert_array_equal(rp.simulate_counts(KEY, URN, num_steps, 7), counts)


def test_counts_need_no_memory_for_the_steps():
    def scratch(num_steps):
        counts = jax.jit(lambda key: rp.simulate_counts(key, URN, num_steps, 512))
        return counts.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10_000_000) <= 1.1 * scratch(1000)


def test_clusters_follow_their_own_parameters():
    urns = rp.Urn([0.3, 5.0], [0.9, 1.2], [[0.5, 0.3, 0.2], [1, 1, 8]])
    draws = rp.simulate(KEY, urns, 37)
    np.testing.assert_array_equal(draws[0], rp.simulate(KEY, URN, 37, 7)[0])
    np.testing.assert_array_equal(draws[1], rp.simulate(KEY, rp.Urn(5, 1.2, [1, 1, 8]), 37, 7)[1])


@pytest.mark.parametrize(("k", "dtype"), [(1, np.int8), (128, np.int8), (129, np.int16)])
def test_smallest_type_holds_every_colour(k, dtype):
    draws = rp.simulate(KEY, rp.Urn(0, 0, np.ones(k)), 4000)
    assert draws.dtype == dtype
    np.testing.assert_array_equal(np.unique(draws), np.arange(k))


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(("alpha", "beta"), [(0.001, 0.9999), (0.3, 1.0)])
def test_a_million_steps_follow_psi(double, alpha, beta):
    b0 = np.array([0, 0.5, 0, 0.3, 0.2, 0]) * 10
    with jax.enable_x64(double):
        draws = np.asarray(rp.simulate(KEY, rp.Urn(alpha, beta, b0), 10**6)[0])
    drawn = draws[:, None] == np.arange(6)
    weights = b0 + signal.lfilter([0, alpha], [1, -beta], drawn, axis=0)
    psi = weights / weights.sum(1, keepdims=True)
    # A sum of martingale differences, which is exactly 0 for a colour of weight zero.
    assert (abs((drawn - psi).sum(0)) <= 4 * np.sqrt((psi * (1 - psi)).sum(0))).all()


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_growing_urn_settles_on_its_limit(double):
    with jax.enable_x64(double):
        urn = rp.Urn(0.5, 1.1, [2, 3, 2], [1, 1, 1])
        draws = np.asarray(rp.simulate(KEY, urn, 100_000, 8))
    drawn = draws[..., None] == np.arange(3)
    weights = 1 + 0.5 * np.einsum("n,cnk->ck", 1.1 ** -np.arange(1.0, 501), drawn[:, :500])
    limit = weights / weights.sum(1, keepdims=True)
    assert (abs(drawn[:, 500:].mean(1) - limit) < 4 * np.sqrt(limit * (1 - limit) / 99_500)).all()


@pytest.mark.parametrize("urn", [rp.Urn(0, 2, [1, 3]), rp.Urn(0, 0.5, [0, 0], [1, 3])])
def test_weights_that_only_rescale_never_vanish(urn):
    count = rp.simulate_counts(KEY, urn, 10_000)[0, 0]
    assert stats.binomtest(int(count), 10_000, 0.25).pvalue > 1e-3
    np.testing.assert_allclose(rp.predictive_means(urn, [1] * 2000)[-1], [0.25, 0.75])


def test_works_under_jit_and_vmap():
    def draw(alpha):
        return rp.simulate(KEY, rp.Urn(alpha, 0.9, URN.b0), 37, 7)

    draws = jax.jit(jax.vmap(draw))(jnp.array([0.3, 2.0]))
    np.testing.assert_array_equal(draws, [draw(0.3), draw(2.0)])


def test_generator_is_jaxs_threefry():
    key, counters = np.array([123456789, 4000000000], np.uint32), np.arange(50, dtype=np.uint32)
    expected = threefry_2x32(tuple(key), np.append(counters, 0 * counters))[:50]
    np.testing.assert_array_equal(threefry(*jnp.asarray(key), jnp.asarray(counters)), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((URN, -1), "num_steps must be an integer of at least 0, got -1"),
        ((URN, 2.5), "num_steps"),
        ((URN, 5, 0), "num_clusters"),
        ((rp.Urn([1, 2], 0.5, [1, 1]), 5, 3), "2 clusters, but there are 3"),
        ((rp.Urn(1, 1, [1, 1]), 10**8), "float32"),
    ],
)
def test_bad_sizes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.simulate(KEY, *arguments)


def test_axes_before_the_clusters_lead_the_result(complete_fit, partial_fit):
    key, shared = jax.random.key(0), complete_fit.urns(5)
    assert rp.simulate(key, shared, 10).shape == (5, 1, 10)
    assert rp.simulate_counts(key, partial_fit.urns(5), 10).shape == (5, 4, 3)
    assert rp.simulate_coupled(key, shared, partial_fit.urns(5), 10)[1].shape == (5, 4, 10)
    # Each urn draws one colour, so a path shows whose it is.
    colours = np.array([[0, 1, 2], [2, 2, 0]])
    paths = rp.simulate(key, rp.Urn(1, 0.5, np.eye(3)[colours]), 4)
    np.testing.assert_array_equal(paths, np.repeat(colours[..., None], 4, -1))
    few, more = (np.asarray(rp.simulate(key, shared, 40, count)) for count in (2, 3))
    np.testing.assert_array_equal(few, more[:, :2])
    assert len(np.unique(more.reshape(15, 40), axis=0)) == 15


@pytest.mark.slow
def test_traced_values_that_would_be_refused_give_no_plausible_path():
    key, good = jax.random.key(0), [1, 0.5, 1, 0, 1]
    changes = [(0, np.nan), (0, -0.1), (1, np.inf), (2, 0), (3, -0.1), (4, np.nan), (4, -1), (0, 1)]
    rows = np.array([[*good[:i], x, *good[i + 1 :]] for i, x in changes])

    @jax.jit
    def simulated(alpha, beta, b0, B0, factor):
        urn = rp.Urn(alpha, beta, b0[:, None].repeat(2, 1), B0[:, None].repeat(2, 1))
        several = rp.MultiscaleUrn([1, 1], factor[-1] * np.array([[0.5, 1.5], [0.5, 1]]), [1, 1])
        return [
            rp.simulate(key, urn, 3, retention=factor[:, None].repeat(3, 1)),
            rp.simulate_counts(key, urn, 3),
            rp.simulate_coupled(key, rp.Urn(1, 0.5, [1, 1]), urn, 3)[0],
            rp.simulate(key, several, 3),
        ]

    for found, invalid in zip(simulated(*rows.T), (7, 5, 5, 1), strict=True):
        assert (found[:invalid] == -1).all()
        assert (found[invalid:] >= 0).all()
