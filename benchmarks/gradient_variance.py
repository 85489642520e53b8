"""Compare the two estimators of d E[Q] / d alpha: python -m benchmarks.gradient_variance."""

import argparse
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rpurn_jax as rp

ALPHA, BETA, P0 = 0.3, 0.9, (0.5, 0.3, 0.2)
METHODS = ("score", "coupled")


def pearson(draws: Array) -> Array:
    expected = len(draws) * jnp.array(P0)
    return ((jnp.bincount(draws, length=len(P0)) - expected) ** 2 / expected).sum()


def exact_slope(num_steps: int) -> float:
    def mean(alpha: float) -> Array:
        return (len(P0) - 1) * rp.theory.finite_lam(rp.Urn(alpha, BETA, P0), num_steps)

    return float(jax.grad(mean)(ALPHA))


def estimator(method: str, num_steps: int, num_clusters: int) -> Callable[[Array], Array]:
    """Compile a function from a key to the slope in alpha and its standard error."""

    def run(key: Array) -> rp.Sensitivity:
        urn = rp.Urn(ALPHA, BETA, P0)
        return rp.sensitivity(key, pearson, urn, num_steps, num_clusters, method=method)

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()

    def slope(key: Array) -> Array:
        result = compiled(key)
        return jnp.stack([result.grad.alpha, result.stderr.alpha])

    return slope


def variance_table(lengths: list[int], num_clusters: int) -> None:
    print(
        "| N | exact | score | coupled | score variance | coupled variance | ratio | time ratio |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for num_steps in lengths:
        found, variances, seconds = [], [], []
        for method in METHODS:
            slope = estimator(method, num_steps, num_clusters)
            start = time.process_time()
            mean, error = np.asarray(slope(jax.random.key(num_steps)))
            seconds.append(time.process_time() - start)
            found.append(f"{mean:.1f} ± {error:.1f}")
            variances.append(num_clusters * error**2)
        cells = [f"{num_steps:,}", f"{exact_slope(num_steps):.1f}", *found]
        cells += [f"{variance:,.0f}" for variance in variances]
        cells += [f"{variances[0] / variances[1]:.1f}", f"{seconds[1] / seconds[0]:.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def coverage(replicates: int, num_steps: int = 50, num_clusters: int = 2000) -> None:
    truth = exact_slope(num_steps)
    keys = jax.random.split(jax.random.key(0), replicates)
    for method in METHODS:
        slope = estimator(method, num_steps, num_clusters)
        mean, error = np.array([slope(key) for key in keys]).T
        share = np.mean(abs(mean - truth) <= 1.96 * error)
        print(
            f"{method}: {share:.1%} of {replicates} intervals cover the exact slope "
            f"(N = {num_steps}, {num_clusters:,} clusters)"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", type=int, nargs="+", default=[100, 500, 2000, 10_000])
    parser.add_argument("--clusters", type=int, default=8000)
    parser.add_argument("--replicates", type=int, default=500, help="for the coverage")
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    variance_table(options.lengths, options.clusters)
    print()
    coverage(options.replicates)


if __name__ == "__main__":
    main()
