"""Pearson's statistic under a true null, against chi-squared and against the paper's Gamma law."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="simulate fewer clusters")
parser.add_argument("--out", default="why_pearson_fails.png")
options = parser.parse_args()
num_steps, num_clusters = 5000, 1000 if options.small else 20_000

p0 = np.array([0.5, 0.3, 0.2])
urn = rp.Urn(alpha=0.3, beta=0.9, b0=p0)
counts = rp.simulate_counts(jax.random.key(0), urn, num_steps, num_clusters)
statistic = stats.chisquare(counts, num_steps * p0, axis=1).statistic

laws = {
    "Pearson's chi-squared": (stats.chi2(df=2), "#D55E00", "--"),
    "the paper's Gamma law": (rp.theory.pearson_limit(urn), "#0072B2", "-"),
}

# On a logarithmic axis the two laws have one shape, and lambda is the shift between them.
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
edges, x = np.geomspace(0.02, 500, 50), np.geomspace(0.02, 500, 400)
ax.stairs(np.histogram(statistic, edges)[0] / num_clusters, edges, fill=True, color="0.8")
for name, (law, colour, style) in laws.items():
    rejected = np.mean(np.asarray(law.sf(statistic)) < 0.05)
    print(f"At the 5% level, {name} rejects {rejected:.1%} of true nulls.")
    per_bin = x * np.asarray(law.pdf(x)) * np.log(edges[1] / edges[0])
    ax.plot(x, per_bin, style, color=colour, lw=2, label=f"{name}: rejects {rejected:.0%}")
ax.set(xscale="log", xlabel="Pearson's statistic (simulated in grey)", ylabel="share of clusters")
ax.set_title(rf"A true null at the 5% level: N = {num_steps:,}, $\lambda$ = {urn.lam:.1f}")
ax.margins(x=0, y=0.25)
ax.legend(frameon=False, loc="upper left")
figure.savefig(options.out, dpi=150)
