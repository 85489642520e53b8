"""The test's size over a grid of urns: simulating, estimating and testing in one jit."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use fewer urns and replicates")
parser.add_argument("--out", default="size_study.png")
options = parser.parse_args()
side, replicates = (2, 500) if options.small else (6, 2000)
num_steps, p0 = 1000, np.array([0.5, 0.3, 0.2])
alphas, betas = np.geomspace(0.03, 1, side), np.array([0.3, 0.8])


def pvalues(key: jax.Array, urn: rp.Urn) -> jax.Array:
    """Test one sequence under a true null, with three values of lambda."""
    draws = rp.simulate(key, urn, num_steps)[0]
    estimated = rp.theory.finite_lam(rp.estimate(draws, len(p0)).urn, num_steps)
    lam = jnp.array([1, rp.theory.finite_lam(urn, num_steps), estimated])
    return rp.lambda_test(jnp.bincount(draws, length=len(p0)), p0, lam).pvalue


@jax.jit
def study(keys: jax.Array, alphas: jax.Array, betas: jax.Array) -> jax.Array:
    def rates(cell: tuple) -> jax.Array:
        urn = rp.Urn(cell[1], cell[2], p0)
        found = jax.vmap(pvalues, (0, None))(jax.random.split(cell[0], replicates), urn)
        return (found < 0.05).mean(0)

    return jax.lax.map(rates, (keys, alphas, betas))


grid = [x.ravel() for x in np.meshgrid(alphas, betas)]
keys = jax.random.split(jax.random.key(0), len(grid[0]))
sizes = study(keys, *grid).reshape(len(betas), side, 3)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
labels = "Pearson's test", r"$\lambda$ known", r"$\lambda$ estimated from the same draws"
for ax, beta, rows in zip(axes, betas, sizes, strict=True):
    for label, colour, row in zip(labels, ("#999999", "#0072B2", "#D55E00"), rows.T, strict=True):
        ax.plot(alphas, row, "o-", color=colour, label=label)
    ax.axhline(0.05, color="black", linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel=r"$\alpha$", title=rf"$\beta$ = {beta}")
ticks = [0.05, 0.1, 0.2, 0.5, 1]
axes[0].set_yticks(ticks, [f"{x:.0%}" for x in ticks])
axes[0].set_ylabel("true nulls rejected at the 5% level")
axes[0].legend(frameon=False)
figure.savefig(options.out, dpi=110)
