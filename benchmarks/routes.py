"""Every public route to the likelihood and its gradient, beside a plain scan."""

import functools
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist
from numpyro.infer.util import log_density

import rpurn_jax as rp
from benchmarks.common import print_row
from benchmarks.peers import plain_jax
from benchmarks.timing import race, require

# Clusters, steps and colours. The first four are large, in clusters and in observations.
SHAPES = (100, 1000, 2), (300, 700, 4), (1000, 1000, 3), (200, 500, 50)
SHAPES += (30, 150, 2), (4, 50_000, 3), (1, 10**6, 3)
# This peer has its own draws, so it is the next row that shows the two to agree.
_OTHER_DRAWS = "sensitivity"


def compare(dtype: str, shapes: Iterable = SHAPES, names: Iterable[str] | None = None) -> None:
    """Print our speed over the plain scan's, and in brackets our first call's time over its."""
    print_row([f"route, {dtype}", *(f"{c:,} x {n:,}, k = {k}" for c, n, k in shapes)], heading=True)
    with jax.enable_x64(dtype == "float64"):
        cases = [_routes(*shape) for shape in shapes]
        for name in names or cases[0]:
            print_row([name, *(_cell(name, *case[name]) for case in cases)])


def _cell(name: str, ours: Callable, plain: Callable, *arguments: Any) -> str:
    runners, first = {}, {}
    for side, function in (("plain", plain), ("ours", ours)):
        jax.clear_caches()
        runners[side], start = functools.partial(jax.jit(function), *arguments), time.perf_counter()
        jax.block_until_ready(runners[side]())
        first[side] = time.perf_counter() - start
    seconds, answers = race(runners, rounds=3, turn_seconds=0.08)
    theirs, own = (np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for x in answers.values())
    # In float32 the plain scan is the one that loses digits.
    tolerance = 1e-6 if jax.enable_x64.value else 0.02
    agree = np.allclose(own, theirs, tolerance, tolerance * abs(theirs[1:]).max())
    require(agree or name == _OTHER_DRAWS, name)
    return f"{seconds['plain'] / seconds['ours']:.1f} ({first['ours'] / first['plain']:.1f})"


def _routes(clusters: int, steps: int, k: int) -> dict[str, tuple]:
    """Return for each route our function, the plain one, and their arguments."""
    rng, shares = np.random.default_rng(0), np.full(k, 1 / k)
    draws = rp.simulate(jax.random.key(1), rp.Urn(0.3, 0.9, shares), steps, clusters)
    data = rp.Sequences(np.ravel(draws), np.full(clusters, steps), range(k))
    alpha, beta, b0 = shared = jnp.asarray(0.3), jnp.asarray(0.9), jnp.asarray(shares)
    own = (
        jnp.asarray(rng.uniform(0.2, 0.4, clusters)),
        jnp.asarray(rng.uniform(0.8, 0.95, clusters)),
        b0,
    )
    two = jnp.array([0.5, 0.3]), jnp.array([0.2, 0.9]), b0
    p0 = jnp.asarray(rng.dirichlet(np.full(k, 5), steps))
    lengths = {"lengths": jnp.asarray(rng.integers(steps // 2, steps + 1, clusters))}
    factors = {
        "reinforcement": jnp.asarray(rng.gamma(2, 0.5, draws.shape)),
        "retention": jnp.asarray(rng.uniform(0.5, 1, draws.shape)),
    }

    def pair(ours: Callable, plain: Callable, point: Any) -> tuple:
        return jax.value_and_grad(ours), jax.value_and_grad(plain), point, draws

    def generalised(fixed: dict, free: dict) -> tuple:
        """The gradient is in the urn and in the `free` inputs."""

        def ours(x: tuple, draws: Array, fixed: dict) -> Array:
            return rp.log_likelihood(rp.Urn(*x[0]), draws, **fixed, **x[1])

        def plain(x: tuple, draws: Array, fixed: dict) -> Array:
            return plain_jax.generalised_scan(*x[0], draws, **fixed, **x[1])

        return *pair(ours, plain, (shared, free)), fixed

    def array(x: tuple, draws: Array) -> Array:
        return rp.log_likelihood(rp.Urn(*x), draws)

    def log_prob(x: tuple, draws: Array) -> Array:
        return rp.RescaledPolya(rp.Urn(*x), steps).log_prob(draws).sum()

    def sequences(x: tuple, _: Array) -> Array:
        return rp.log_likelihood(rp.Urn(*x), data)

    def plain(x: tuple, draws: Array) -> Array:
        return plain_jax.scan(*x, draws)

    def plain_own(x: tuple, draws: Array) -> Array:
        return plain_jax.scan(x[0][:, None], x[1][:, None], x[2], draws)

    def plain_model(draws: Array, plate: tuple[int, ...]) -> None:
        beta = numpyro.sample("beta", dist.Uniform().expand(plate))
        scaling = dist.transforms.AffineTransform(jnp.log1p(-beta), 1.0)
        odds = [scaling, dist.transforms.ExpTransform()]
        alpha = numpyro.sample(
            "alpha", dist.TransformedDistribution(dist.Logistic().expand(plate), odds)
        )
        p0 = numpyro.sample("p0", dist.Dirichlet(jnp.ones(k)))
        numpyro.factor("draws", (plain_own if plate else plain)((alpha, beta, p0), draws))

    def models(point: tuple) -> tuple:
        plate = point[0].shape
        return pair(
            lambda x, _: log_density(rp.model, (data,), {"memory_by_cluster": bool(plate)}, x)[0],
            lambda x, draws: log_density(plain_model, (draws, plate), {}, x)[0],
            dict(zip(("alpha", "beta", "p0"), point, strict=True)),
        )

    return {
        "an array": pair(array, plain, shared),
        "an array, with B0": pair(
            array, lambda x, draws: plain_jax.scan(*x[:3], draws, B0=x[3]), (*shared, b0)
        ),
        "RescaledPolya": pair(log_prob, plain, shared),
        "by cluster, an array": pair(array, plain_own, own),
        "by cluster, RescaledPolya": pair(log_prob, plain_own, own),
        "by cluster, Sequences": pair(sequences, plain_own, own),
        "shared, Sequences": pair(sequences, plain, shared),
        "two memories": pair(
            lambda x, draws: rp.log_likelihood(rp.MultiscaleUrn(*x), draws),
            lambda x, draws: plain_jax.scan(x[0][:, None, None], x[1][:, None, None], x[2], draws),
            two,
        ),
        "p0 by step": pair(
            lambda x, draws: rp.log_likelihood(rp.Urn(*x[:3]), draws, p0=x[3]),
            lambda x, draws: plain_jax.scan(*x[:3], draws, x[3] / x[3].sum(1, keepdims=True)),
            (*shared, p0),
        ),
        "lengths": generalised(lengths, {}),
        "factors by step": generalised(factors, {}),
        "factors that the clusters share": generalised(
            {name: x[:1] for name, x in factors.items()}, {}
        ),
        "factors, and the gradient in them": generalised({}, factors),
        "rp.model": models(shared),
        "rp.model, by cluster": models(own),
        **{
            name: (
                functools.partial(_sensitivity, steps, max(clusters, 2)),
                functools.partial(_plain_sensitivity, steps, max(clusters, 2), same_draws),
                jax.random.key(0),
                rp.Urn(alpha, beta, b0),
            )
            for name, same_draws in ((_OTHER_DRAWS, False), ("the same, both with simulate", True))
        },
    }


def _repeats(draws: Array) -> Array:
    return (draws[1:] == draws[:-1]).mean(dtype=float)


def _sensitivity(steps: int, clusters: int, key: Array, urn: rp.Urn) -> tuple:
    result = rp.sensitivity(key, _repeats, urn, steps, clusters)
    return result.value, result.grad.alpha, result.grad.beta, result.grad.b0


def _plain_sensitivity(
    steps: int, clusters: int, same_draws: bool, key: Array, urn: rp.Urn
) -> tuple:
    """The score-function estimate."""
    if same_draws:
        draws = rp.simulate(key, urn, steps, clusters)
    else:
        draws = plain_jax.simulate(key, urn.alpha, urn.beta, urn.b0, steps, clusters)
    values = jax.vmap(_repeats)(draws)
    each = [jnp.tile(x, (clusters, 1)) for x in (urn.alpha, urn.beta, urn.b0)]
    scores = jax.grad(plain_jax.scan, (0, 1, 2))(*each, draws)
    return values.mean(), [(values - values.mean()) @ x / (clusters - 1) for x in scores]
