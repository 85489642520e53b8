"""The paper's Figure 1: the predictive mean and the running frequency in four regimes.

The paper gives p0 = (1/2, 1/2) but not the weights. Here |b0| = 1 and B0 = 0.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run at a tenth of the length")
parser.add_argument("--out", default="paper_figure.png")
options = parser.parse_args()
num_steps = 2000 if options.small else 20_000

urns = rp.Urn(alpha=[199, 1, 1, 0.5], beta=[0, 0.975, 1, 1.0001], b0=[0.5, 0.5])
draws = np.asarray(rp.simulate(jax.random.key(0), urns, num_steps))
psi = np.asarray(rp.predictive_means(urns, draws))[:, 1:, 0]
steps = np.arange(1, num_steps + 1)
frequency = np.cumsum(draws == 0, axis=1) / steps

figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")
for row, ax in enumerate(axes.flat):
    ax.plot(steps, psi[row], color="#E69F00", lw=0.6 if row < 2 else 2.5, label="predictive mean")
    ax.plot(steps, frequency[row], color="#0072B2", lw=1.2, label="running frequency")
    ax.set_title(rf"({'ABCD'[row]}) $\alpha$ = {urns.alpha[row]:g}, $\beta$ = {urns.beta[row]:g}")
    if urns.beta[row] >= 1:
        ax.set_ylim(np.clip(psi[row, -1] + np.array([-0.03, 0.03]), 0, 1))
figure.supxlabel("step")
figure.supylabel("share of the first colour")
axes[1, 1].legend(frameon=False)
figure.savefig(options.out, dpi=150)
