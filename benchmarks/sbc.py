"""Simulation-based calibration: the rank of the truth among posterior draws must be uniform.

python -m benchmarks.sbc [--replicates 200]
"""

import argparse
import itertools

import jax
import numpy as np
from scipy import stats

import rpurn_jax as rp
from benchmarks.common import in_processes, machine, print_row

CLUSTERS, STEPS, COLOURS = 4, 60, 3
KEPT, BINS = 99, 10
QUANTITIES = ("alpha", "beta", "p0", "lam")


def ranks(job: tuple[str, str, int]) -> list[int]:
    sampler, pooling, seed = job
    jax.config.update("jax_enable_x64", True)
    # The default prior, written again here so that a slip in the model would show.
    rng = np.random.default_rng([seed, len(sampler), len(pooling)])
    beta, w = rng.random(2)
    p0 = rng.dirichlet(np.ones(COLOURS))
    if pooling == "partial":
        p0 = rng.dirichlet(p0 * (rng.beta(1.25, 2.0) ** -2 - 1), CLUSTERS)
    urn = rp.Urn(w / (1 - w) * (1 - beta), beta, p0)
    draws = rp.simulate(jax.random.key(rng.integers(2**31)), urn, STEPS, CLUSTERS)
    data = rp.Sequences.from_arrays(draws, range(COLOURS))
    fit = rp.fit(data, pooling, seed, sampler=sampler, num_chains=2, num_draws=400)
    found = []
    for name in QUANTITIES:
        values = fit.posterior[name].to_numpy().reshape(800, -1)[::8, 0][:KEPT]
        truth = np.ravel(getattr(urn, name))[0]
        # A p0 can round to exactly 0 or 1, so ties are broken at random.
        found.append((values < truth).sum() + rng.integers((values == truth).sum() + 1))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    print(f"{options.replicates} replicates. {machine()}")
    print(f"Each entry is the p-value of uniform ranks in {BINS} bins, then the 90% coverage.\n")
    print_row(["sampler", "pooling", *QUANTITIES], heading=True)
    cells = list(itertools.product(("laplace", "nuts"), ("complete", "partial")))
    jobs = [(*cell, seed) for cell in cells for seed in range(options.replicates)]
    results = in_processes(ranks, jobs, options.processes)
    for cell in cells:
        columns = np.transpose([next(results) for _ in range(options.replicates)])
        histograms = [np.bincount(x * BINS // (KEPT + 1), minlength=BINS) for x in columns]
        pvalues = stats.chisquare(histograms, axis=1).pvalue
        coverage = ((columns >= 5) & (columns < 95)).mean(1)
        print_row([*cell, *(f"{p:.2f}, {c:.0%}" for p, c in zip(pvalues, coverage, strict=True))])


if __name__ == "__main__":
    main()
