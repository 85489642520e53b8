"""One batched simulation over a grid of alpha and beta, sharded over the devices present.

To split a CPU into four devices, set JAX_NUM_CPU_DEVICES=4. The draws stay the same.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use a coarse grid")
parser.add_argument("--out", default="parameter_grid.png")
options = parser.parse_args()
num_steps = 500
side, replicates = (5, 100) if options.small else (20, 1000)

p0 = np.array([0.5, 0.3, 0.2])
alpha, beta = np.meshgrid(np.geomspace(0.01, 3, side), np.linspace(0, 0.99, side))

# Every cluster has its own urn, so one call covers the grid and its replicates.
urns = rp.Urn(np.repeat(alpha, replicates), np.repeat(beta, replicates), p0)
mesh = jax.make_mesh((jax.device_count(),), ("clusters",))
counts = rp.simulate_counts(jax.random.key(0), urns, num_steps, mesh=mesh)
print(f"Simulated {len(counts):,} clusters on {mesh.size} device(s).")

statistic = stats.chisquare(counts, num_steps * p0, axis=1).statistic
simulated = statistic.reshape(side, side, replicates).mean(-1) / (len(p0) - 1)
exact = np.asarray(rp.theory.finite_lam(rp.Urn(alpha, beta, p0), num_steps))

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, lam, title in zip(axes, (simulated, exact), ("simulated", "exact"), strict=True):
    cells = ax.pcolormesh(np.log10(alpha), beta, lam, norm="log", vmin=1, vmax=exact.max())
    ax.set(title=title, xlabel=r"$\alpha$", xticks=[-2, -1, 0], xticklabels=["0.01", "0.1", "1"])
axes[0].set_ylabel(r"$\beta$")
figure.colorbar(cells, ax=axes, label=f"inflation of Pearson's statistic at N = {num_steps}")
figure.savefig(options.out, dpi=150)
