"""The sampling distribution of the maximum-likelihood estimates, over a grid of urns.

One compiled call simulates every data set and estimates it. Where memory is weak, the estimates of
beta spread over its whole range and pile up at 0, and the usual 95% interval covers too seldom.
Where it is strong and long, the estimates of alpha are skewed and mostly too low.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use fewer data sets")
parser.add_argument("--out", default="sampling_distribution.png")
options = parser.parse_args()
num_steps, replicates = 1000, 60 if options.small else 500

alpha, beta = (x.ravel() for x in np.meshgrid([0.1, 0.3, 1], [0.3, 0.6, 0.9]))


def study(key: jax.Array, alpha: jax.Array, beta: jax.Array) -> rp.Estimate:
    paths = rp.simulate(key, rp.Urn(alpha, beta, [0.5, 0.3, 0.2]), num_steps, replicates)
    return jax.vmap(lambda draws: rp.estimate(draws, 3))(paths)


keys = jax.random.split(jax.random.key(0), len(alpha))
found = jax.device_get(jax.jit(jax.vmap(study))(keys, alpha, beta))
print(f"{found.converged.sum():,} of {found.converged.size:,} searches converged.")
# An estimate on a boundary has no standard error, and so counts as a miss.
coverage = (abs(found.urn.beta - beta[:, None]) < 1.96 * found.stderr.beta).mean(1)

figure, axes = plt.subplots(3, 3, figsize=(9, 8), sharex="col", sharey=True, layout="constrained")
for i, ax in enumerate(axes.flat):
    ax.scatter(found.urn.alpha[i], found.urn.beta[i], s=6, alpha=0.4, linewidths=0)
    ax.plot(alpha[i], beta[i], "k+", markersize=12)
    ax.set_title(rf"$\alpha$ = {alpha[i]:g}, $\beta$ = {beta[i]:g}", fontsize="medium")
    label = rf"$\beta$ within 1.96 errors: {coverage[i]:.0%}"
    ax.text(0.97, 0.97, label, ha="right", va="top", transform=ax.transAxes)
axes[0, 0].set_ylim(-0.04, 1.14)
figure.suptitle(f"Estimates from {replicates} paths of {num_steps:,} draws; + marks the truth")
figure.supxlabel(r"estimate of $\alpha$")
figure.supylabel(r"estimate of $\beta$")
figure.savefig(options.out, dpi=150)
