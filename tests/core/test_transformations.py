"""One table holds every array function to every transformation of JAX.

A case is a function of one number, from which it builds its urn or its inputs, and of a key, from
which it draws any data. Each transformation maps it over six keys, and must match a plain loop.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec as P
from numpyro.infer.util import log_density

import rpurn_jax as rp

pytestmark = pytest.mark.slow

P0 = np.array([0.5, 0.3, 0.2])
STEPS, LENGTHS = 12, np.array([12, 5, 0])
DATA = rp.Sequences([0, 0, 2, 1, 1, 1, 0, 2, 2, 1], [7, 1, 2], range(3))
# Clusters so unequal are not padded.
UNEVEN = rp.Sequences(np.arange(240) // 2 % 3, [200] + [2] * 20, range(3))
WAVE = 1 + np.sin(np.arange(STEPS)) / 2
MINE = P("mine")


def urn(x):
    return rp.Urn(x, 0.8, P0)


def two(x):
    return rp.MultiscaleUrn(jnp.stack([x, x / 2]), [0.2, 0.9], P0, np.ones((2, 3)))


def codes(key):
    return jax.random.randint(key, (3, STEPS), 0, 3)


def by_step(x):
    return {"reinforcement": x * WAVE, "retention": WAVE / (1 + x)}


def repeats(draws):
    return (draws[1:] == draws[:-1]).mean()


def in_float32(x, key):
    with rp.float32_only():
        return rp.log_likelihood(urn(x), codes(key)) + rp.log_likelihood(urn(x), DATA)


def own_law(x, key):
    law = rp.RescaledPolya(urn(x), STEPS, lengths=LENGTHS, **by_step(x))
    return law.log_prob(law.sample(key))


def theory(x, _):
    u, t = urn(x), rp.theory
    started, grows = rp.Urn(x, 0.8, P0, P0[::-1]), rp.Urn(x, 2, P0)
    return [
        t.gamma(u), t.lam(u), t.clt_covariance(u), t.stationary_covariance(u),
        t.autocorrelation(two(x), 3), t.pearson_limit(u).sf(3.0), t.total_weight(u, 9),
        t.urn_with_lam(1 + x, 0.5, P0).alpha, t.count_moments(started, 20), t.psi_moments(u, 20),
        t.finite_lam(u, 50, stationary=True), t.psi_limit(grows, [0, 1, 1]),
        t.psi_limit_interval(grows, [0, 1, 1]), t.transition_matrix(rp.Urn(x, 0, P0), 2),
        t.polya_log_pmf(rp.Urn(x, 1, P0), [1, 2, 0]), t.polya_variance_factor(rp.Urn(x, 1, P0), 9),
        t.absorption_probabilities(rp.Urn(x, 0.5, 0 * P0, x + P0)),
        t.independent_limit(rp.Urn(0, 0.5, x + P0)),
        t.linear_chain_covariance([[1]], [[0]], x[None, None] / 4, [[1]]),
    ]  # fmt: skip


# These have a gradient, which is taken too.
SMOOTH = {
    "psi and lam": lambda x, _: (urn(x).psi, urn(x).lam, two(x).psi, two(x).lam),
    "advance": lambda x, key: rp.advance(two(x), codes(key), lengths=LENGTHS, **by_step(x)).B0,
    "predictive_means": lambda x, key: rp.predictive_means(urn(x), codes(key)),
    "an array": lambda x, key: rp.log_likelihood(urn(x), codes(key), lengths=LENGTHS),
    "one long path": lambda x, _: rp.log_likelihood(urn(x), np.arange(400) // 2 % 3),
    "inputs by step": lambda x, key: rp.log_likelihood(two(x), codes(key), **by_step(x)),
    "Sequences": lambda x, _: rp.log_likelihood(urn(x), DATA),
    "uneven Sequences": lambda x, _: rp.log_likelihood(urn(x), UNEVEN, by_cluster=True),
    "float32_only": in_float32,
    "RescaledPolya": own_law,
    "model": lambda x, _: log_density(rp.model, (DATA,), {}, {"alpha": x, "beta": 0.8, "p0": P0})[
        0
    ],
    "lambda_test": lambda x, _: rp.lambda_test([9, 8, 1], P0, 1 + x).pvalue,
    "expectation": lambda x, key: rp.expectation(key, repeats, urn(x), STEPS, 20),
    "theory": theory,
    "power": lambda x, _: rp.theory.power(urn(x), P0[::-1], 30),
    "sample_size": lambda x, _: rp.theory.sample_size(urn(x), P0[::-1]),
}
OTHERS = {
    "simulate": lambda x, key: [
        f(key, urn(x), STEPS, 2) for f in (rp.simulate, rp.simulate_counts)
    ],
    "simulate by step": lambda x, key: rp.simulate(key, two(x), STEPS, 2, **by_step(x)),
    "simulate_coupled": lambda x, key: rp.simulate_coupled(key, urn(x), urn(2 * x), STEPS),
    "simulate_coupled by step": lambda x, key: rp.simulate_coupled(
        key, urn(x), urn(2 * x), STEPS, 2, **by_step(x)
    ),
    "estimate": lambda x, key: rp.estimate(rp.simulate(key, urn(x), 300, 3), 3).log_likelihood,
    "sensitivity": lambda x, key: rp.sensitivity(key, repeats, urn(x), STEPS, 20).grad.alpha,
    "coupled sensitivity": lambda x, key: (
        rp.sensitivity(key, repeats, urn(x), STEPS, 20, method="coupled").grad.alpha
    ),
}


def flat(name, x, key):
    return ravel_pytree((SMOOTH | OTHERS)[name](x, key))[0].astype(x.dtype)


def with_slope(name, x, key):
    """Return the results, and the slope of a weighted sum of them if they have one."""
    return _with_slope(name, lambda x: flat(name, x, key), x)


def _with_slope(name, function, x):
    if name in OTHERS:
        return function(x), 0 * x
    values, pull = jax.vjp(function, x)
    return values, pull(jnp.cos(jnp.cumsum(1 + 0 * values, -1)))[0]


def points():
    return jnp.full(6, 0.7), jax.random.split(jax.random.key(0), 6)


@functools.cache
def by_loop(name):
    function = jax.jit(functools.partial(with_slope, name))
    return [*map(np.array, zip(*map(function, *points()), strict=True))]


def data_parallel(name, xs, keys):
    """The urn is shared, each device loops over its own keys, and the gradient is taken outside."""

    @jax.shard_map(in_specs=(P(), MINE), out_specs=MINE)
    def sharded(x, keys):
        return jax.lax.map(functools.partial(flat, name, x), keys)

    return _with_slope(name, lambda x: sharded(x, keys), xs.mean())


def in_vmap(name, xs, keys):
    """The axis of `vmap` is an explicit one of the mesh."""
    return jax.vmap(functools.partial(with_slope, name))(xs, keys)


def in_shard_map(name, xs, keys):
    """Each device has urns of its own, and takes their gradients."""
    looped = functools.partial(jax.lax.map, lambda point: with_slope(name, *point))
    return jax.shard_map(looped, in_specs=MINE, out_specs=MINE)((xs, keys))


def vmap_in_shard_map(name, xs, keys):
    return jax.shard_map(functools.partial(in_vmap, name), in_specs=MINE, out_specs=MINE)(xs, keys)


def on_a_mesh(run, transform, name):
    with jax.set_mesh(jax.make_mesh((3,), ("mine",))):
        return run(functools.partial(transform, name), *jax.reshard(points(), MINE))


@pytest.mark.parametrize("transform", [data_parallel, in_vmap])
@pytest.mark.parametrize("name", SMOOTH | OTHERS)
def test_a_transformation_changes_no_number(name, transform):
    expected, slopes = by_loop(name)
    assert np.isfinite(expected).all()
    assert np.isfinite(slopes).all()
    found = jax.device_get(on_a_mesh(lambda f, *x: jax.jit(f)(*x), transform, name))
    np.testing.assert_allclose(found[0], expected, rtol=2e-4, atol=2e-5)
    np.testing.assert_allclose(found[1].sum(), slopes.sum(), rtol=2e-4, atol=2e-5)


# What can go wrong in these is a type, which tracing shows in a fraction of the time.
@pytest.mark.parametrize("transform", [in_shard_map, vmap_in_shard_map])
@pytest.mark.parametrize("name", SMOOTH | OTHERS)
def test_a_transformation_traces(name, transform):
    found = on_a_mesh(jax.eval_shape, transform, name)
    assert [x.shape for x in found] == [x.shape for x in by_loop(name)]
