"""How Pearson's false-alarm rate, and the sample size of the lambda test, move with the urn.

Each point carries its tangent: by simulation for the rate, and by `jax.grad` for the size.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import stats

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="simulate fewer clusters")
parser.add_argument("--out", default="sensitivity_study.png")
options = parser.parse_args()
num_steps, num_clusters = 200, 1000 if options.small else 20_000

p0, alternative = np.array([0.5, 0.3, 0.2]), np.array([0.42, 0.3, 0.28])
centre = {"alpha": 0.3, "beta": 0.5}
grids = {"alpha": np.linspace(0.1, 1.0, 7), "beta": np.linspace(0.05, 0.8, 7)}


def rejects(draws: Array) -> Array:
    expected = num_steps * p0
    statistic = ((jnp.bincount(draws, length=3) - expected) ** 2 / expected).sum()
    return statistic > stats.chi2.isf(0.05, df=2)


@jax.jit
def false_alarms(point: dict[str, float]) -> tuple[Array, dict[str, ArrayLike]]:
    urn = rp.Urn(**point, b0=p0)
    found = rp.sensitivity(jax.random.key(0), rejects, urn, num_steps, num_clusters)
    return found.value, {"alpha": found.grad.alpha, "beta": found.grad.beta}


@jax.jit
@jax.value_and_grad
def sample_size(point: dict[str, float]) -> Array:
    return rp.theory.sample_size(rp.Urn(**point, b0=p0), alternative, power=0.8)


figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex="col", sharey="row", layout="constrained")
for row, study in zip(axes, (false_alarms, sample_size), strict=True):
    for ax, (name, grid) in zip(row, grids.items(), strict=True):
        reach = np.array([-0.35, 0.35]) * (grid[1] - grid[0])
        for x in grid:
            value, slopes = jax.device_get(study(centre | {name: float(x)}))
            ax.plot(x + reach, value + slopes[name] * reach, color="#E69F00", lw=2)
            ax.plot(x, value, "o", color="#0072B2")
for ax in axes[0]:
    ax.axhline(0.05, color="0.5", ls=":", label="nominal 5%")
axes[0, 0].legend(frameon=False)
axes[0, 0].set(ylabel=f"Pearson's false alarms at N = {num_steps}", ylim=0)
axes[1, 0].set(ylabel="N for 80% power", xlabel=rf"$\alpha$, with $\beta$ = {centre['beta']}")
axes[1, 1].set(xlabel=rf"$\beta$, with $\alpha$ = {centre['alpha']}")
figure.savefig(options.out, dpi=150)
