"""Simulation-based calibration: the rank of the truth among posterior draws must be uniform.

python -m benchmarks.sbc [--replicates 200] [--cells 4 5]
"""

import argparse
import itertools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats

import rpurn_jax as rp
from benchmarks.common import in_processes, machine, print_row

KEPT, BINS = 99, 10
QUANTITIES = ("alpha", "beta", "p0", "lam", "concentration", "coefficient")


class Cell(NamedTuple):
    sampler: str
    pooling: str
    memories: int = 1
    formula: str | None = None
    lengths: tuple[int, ...] = (60,) * 4
    k: int = 3


CELLS = (
    *(Cell(*x) for x in itertools.product(("laplace", "nuts"), ("complete", "partial"))),
    Cell("laplace", "complete", 2),
    Cell("laplace", "complete", 1, "x"),
    Cell("laplace", "partial", 2, "x"),
    # Clusters of over 64 observations are too long for their p0 to be integrated out.
    Cell("laplace", "partial", lengths=(70,) * 4),
    *(
        Cell("gibbs", x, lengths=(100, 100, 80, 30, 10, 3), k=40)
        for x in ("complete", "partial", "none")
    ),
)


def ranks(job: tuple[Cell, int]) -> dict[str, int]:
    """Return the rank of each of QUANTITIES. Of several memories, it is the longest one's."""
    (sampler, pooling, memories, formula, lengths, k), seed = job
    count, steps, concentration = len(lengths), max(lengths), np.nan
    jax.config.update("jax_enable_x64", True)
    # The default prior, written again here so that a slip in the model would show.
    rng = np.random.default_rng([seed, len(sampler), len(pooling)])
    beta, w = np.sort(rng.random(memories)), rng.random()
    p0 = rng.dirichlet(np.ones(k))
    if pooling == "partial":
        concentration = rng.beta(1.25, 2.0) ** -2 - 1
        p0 = rng.dirichlet(p0 * concentration, count)
    elif pooling == "none":
        p0 = rng.dirichlet(np.ones(k), count)
    key = jax.random.key(rng.integers(2**31))
    urn = rp.MultiscaleUrn(w / (1 - w) * rng.dirichlet([1] * memories) * (1 - beta), beta, p0)
    x, coefficient = rng.normal(3, 1, (count, steps, 1)), rng.normal(size=k)
    coefficient = (coefficient - coefficient.mean()) / x.std() * (formula is not None)
    weights = np.atleast_2d(p0)[:, None] * np.exp((x - x.mean()) * coefficient)
    codes = rp.simulate(key, urn, steps, p0=weights / weights.sum(-1, keepdims=True))
    kept = np.arange(steps) < np.array(lengths)[:, None]
    data = rp.Sequences(np.asarray(codes)[kept], lengths, range(k), covariates={"x": x[kept, 0]})
    model = {"memories": memories, "formula": formula, "sampler": sampler}
    # The Gibbs sampler thins until its draws are nearly independent, and its chains share a call.
    chains, draws, every = (8, 25, 2) if sampler == "gibbs" else (2, 400, 8)
    posterior = rp.fit(data, pooling, seed, num_chains=chains, num_draws=draws, **model).posterior
    posterior = posterior.isel(memory=-1, missing_dims="ignore")
    truths = urn.alpha[-1], beta[-1], p0, urn.lam, concentration, coefficient
    found = {}
    for name, truth in zip(QUANTITIES, truths, strict=True):
        site = "p0_centred" if name == "p0" and formula else name
        if site in posterior:
            values = posterior[site].to_numpy().reshape(chains * draws, -1)[::every, 0][:KEPT]
            truth = np.ravel(truth)[0]
            # A p0 can round to 0 or 1, so ties are broken at random.
            values, truth = (np.clip(x, 1e-30, None) for x in (values, truth))
            found[name] = (values < truth).sum() + rng.integers((values == truth).sum() + 1)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    options = parser.parse_args()
    print(f"{options.replicates} replicates. {machine()}")
    print(f"Each entry is the p-value of uniform ranks in {BINS} bins, then the 90% coverage.\n")
    print_row([*Cell._fields[:4], "clusters x N", "k", *QUANTITIES], heading=True)
    cells = [CELLS[i] for i in options.cells]
    jobs = [(cell, seed) for cell in cells for seed in range(options.replicates)]
    results = in_processes(ranks, jobs, options.processes)
    for cell in cells:
        table = pd.DataFrame([next(results) for _ in range(options.replicates)])
        columns = table.to_numpy().T
        histograms = [np.bincount(x * BINS // (KEPT + 1), minlength=BINS) for x in columns]
        pvalues = stats.chisquare(histograms, axis=1).pvalue
        coverage = ((columns >= 5) & (columns < 95)).mean(1)
        texts = (f"{p:.2f}, {c:.0%}" for p, c in zip(pvalues, coverage, strict=True))
        entries = dict(zip(table, texts, strict=True))
        lengths = " to ".join(map(str, sorted({min(cell.lengths), max(cell.lengths)})))
        size = f"{len(cell.lengths)} x {lengths}"
        print_row(
            [*cell[:3], cell.formula or "", size, cell.k, *(entries.get(x, "") for x in QUANTITIES)]
        )


if __name__ == "__main__":
    main()
