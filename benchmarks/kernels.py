"""The sampler and the likelihood against Numba and plain JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import rpurn_jax as rp
from benchmarks.common import print_row
from benchmarks.peers import numba_loops, plain_jax
from benchmarks.timing import race, require

ALPHA, BETA = 0.3, 0.9


def sampler() -> None:
    print_row(["simulate", "ours, ns a draw", "x Numba", "x plain JAX"], heading=True)
    for clusters, steps, k in ((4096, 4096, 3), (4096, 4096, 10), (211, 7001, 4), (1, 10**6, 3)):
        b0, key = np.full(k, 1 / k), jax.random.key(0)
        sizes = steps, clusters
        runners = {
            "ours": functools.partial(rp.simulate, key, rp.Urn(ALPHA, BETA, b0), *sizes),
            "numba": functools.partial(numba_loops.simulate, ALPHA, BETA, b0, *sizes),
            "plain": functools.partial(plain_jax.simulate, key, ALPHA, BETA, b0, *sizes),
        }
        seconds, draws = race(runners, rounds=5)
        # Paths are random, so they are compared by how often a draw repeats the last.
        (ours, error), *peers = map(_repeat_rate, draws.values())
        for rate, other_error in peers:
            require(abs(rate - ours) < 5 * np.hypot(error, other_error), "rates of repeats")
        print_row([f"{clusters:,} x {steps:,}, k = {k}", *_cells(seconds, clusters * steps)])


def likelihood() -> None:
    heading = ["likelihood and gradient", "ours, ns a draw", "x Numba", "x plain JAX"]
    print_row([*heading, "time over the first row's"], heading=True)
    unequal = np.random.default_rng(0).lognormal(1.1, 1.5, 100_000).astype(int) + 1
    cases = {
        "1,000 x 1,000, k = 3": (np.full(1000, 1000), 3),
        "1,000 x 1,000, k = 50": (np.full(1000, 1000), 50),
        "211 x 7,001, k = 4": (np.full(211, 7001), 4),
        "1,000 x 1,000, k = 4": (np.full(1000, 1000), 4),
        "200 x 1,000, k = 3": (np.full(200, 1000), 3),
        "one cluster of a million": (np.array([10**6]), 3),
        f"100,000 clusters of 1 to {unequal.max():,}": (unequal, 3),
    }
    datasets = {name: simulated(*case) for name, case in cases.items()}
    with jax.enable_x64(True):
        runners = {name: _likelihood_runners(data) for name, data in datasets.items()}
        # Our own cases are compared with each other too, so they get a race of their own.
        own = race({name: runners[name]["ours"] for name in cases}, rounds=7)[0]
        each = np.array([own[name] / len(data.codes) for name, data in datasets.items()])
        for (name, data), relative in zip(datasets.items(), each / each[0], strict=True):
            seconds, answers = race(runners[name], rounds=7)
            flat = [np.hstack(jax.tree.leaves(x)) for x in answers.values()]
            require(np.allclose(flat, flat[0], rtol=1e-7, atol=1e-5), "values and gradients")
            print_row([name, *_cells(seconds, len(data.codes)), f"{relative:.2f}"])


def memories() -> None:
    """Time two memories against the longer of them alone."""
    print_row(["two memories over one", "value", "value and gradient"], heading=True)
    for clusters, steps in ((600, 110), (1000, 1000)):
        data = simulated(np.full(clusters, steps), 3)
        with jax.enable_x64(True):
            one, cells = _point(data), []
            two = jnp.array([0.5, ALPHA]), jnp.array([0.2, BETA]), one[2]
            for wrap in (jax.jit, lambda f: jax.jit(jax.value_and_grad(f))):
                runners = {
                    kind.__name__: functools.partial(wrap(functools.partial(_total, kind, data)), x)
                    for kind, x in ((rp.Urn, one), (rp.MultiscaleUrn, two))
                }
                seconds = race(runners, rounds=5)[0]
                cells.append(f"{seconds['MultiscaleUrn'] / seconds['Urn']:.2f}")
        print_row([f"{clusters:,} x {steps:,}, k = 3", *cells])


def _total(kind: type, data: rp.Sequences, fields: tuple) -> jax.Array:
    return rp.log_likelihood(kind(*fields), data)


def simulated(lengths: np.ndarray, k: int) -> rp.Sequences:
    """Return one long path, cut into clusters."""
    path = rp.simulate(jax.random.key(1), rp.Urn(ALPHA, BETA, np.full(k, 1 / k)), lengths.sum())
    return rp.Sequences(np.asarray(path[0]), lengths, range(k))


def our_gradient(data: rp.Sequences) -> functools.partial:
    function = jax.jit(jax.value_and_grad(functools.partial(_total, rp.Urn, data)))
    return functools.partial(function, _point(data))


def _point(data: rp.Sequences) -> tuple:
    return jnp.array(ALPHA), jnp.array(BETA), jnp.full(data.num_colours, 1 / data.num_colours)


def _likelihood_runners(data: rp.Sequences) -> dict:
    host = ALPHA, BETA, np.array(_point(data)[2]), data.codes, data.lengths
    runners = {
        "ours": our_gradient(data),
        "numba": functools.partial(numba_loops.value_and_gradient, *host),
    }
    # Padded to the longest, very unequal clusters would not fit in memory.
    if len(data.lengths) * data.lengths.max() <= 4 * len(data.codes):
        draws = jnp.asarray(plain_jax.padded(data.codes, data.lengths))
        plain = jax.jit(jax.value_and_grad(lambda x, draws: plain_jax.log_likelihood(*x, draws)))
        runners["plain"] = functools.partial(plain, _point(data), draws)
    return runners


def _repeat_rate(draws: np.ndarray) -> tuple[float, float]:
    repeats = (np.diff(np.asarray(draws)) == 0).ravel()
    rates = [x.mean() for x in np.array_split(repeats, 64)]
    return np.mean(rates), np.std(rates, ddof=1) / 8


def _cells(seconds: dict[str, float], size: int) -> list[str]:
    ours = seconds["ours"]
    ratios = [f"{seconds[x] / ours:.1f}" if x in seconds else "-" for x in ("numba", "plain")]
    return [f"{ours / size * 1e9:.1f}", *ratios]
