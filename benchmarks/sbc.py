"""Simulation-based calibration: the rank of the truth among posterior draws must be uniform.

python -m benchmarks.sbc [--replicates 200] [--cells 4 5]
"""

import argparse
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import rpurn_jax as rp
from benchmarks.common import in_processes, machine, print_row

KEPT, BINS = 99, 10
QUANTITIES = ("alpha", "beta", "p0", "lam", "concentration", "coefficient")
QUANTITIES += ("half_life", "reinforcement", "alpha_spread", "beta_spread")


class Cell(NamedTuple):
    sampler: str
    pooling: str
    memories: int = 1
    formula: str | None = None
    lengths: tuple[int, ...] = (60,) * 4
    k: int = 3
    clock: bool = False
    reinforcement: str | None = None
    memory_by_cluster: bool | str = False

    @property
    def is_generalised(self) -> bool:
        return bool(self.clock or self.reinforcement or self.memory_by_cluster)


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
    Cell("laplace", "complete", clock=True),
    Cell("laplace", "complete", reinforcement="x"),
    Cell("laplace", "partial", clock=True, reinforcement="x"),
    Cell("nuts", "partial", lengths=(30,) * 8, memory_by_cluster="partial"),
)


def ranks(job: tuple[Cell, int]) -> dict[str, int]:
    """Return the rank of each of QUANTITIES. Of several memories, it is the longest one's."""
    jax.config.update("jax_enable_x64", True)
    if job[0].is_generalised:
        return _generalised_ranks(*job)
    (sampler, pooling, memories, formula, lengths, k, *_), seed = job
    count, steps, concentration = len(lengths), max(lengths), np.nan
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
    for name, truth in zip(QUANTITIES, truths, strict=False):
        site = "p0_centred" if name == "p0" and formula else name
        if site in posterior:
            values = posterior[site].to_numpy().reshape(chains * draws, -1)[::every, 0]
            found[name] = _rank(rng, values, truth, name == "p0")
    return found


def _generalised_ranks(cell: Cell, seed: int) -> dict[str, int]:
    """Of a parameter for each cluster, the rank is the first one's."""
    rng, shape = np.random.default_rng([seed, 1]), (len(cell.lengths), cell.lengths[0])
    gaps, x = rng.lognormal(0, 1.5, shape) * (np.arange(shape[1]) > 0), rng.integers(2, size=shape)
    beta, w, h, p0 = *rng.random(3), rng.dirichlet(np.ones(cell.k))
    truths, half_life, effect = {}, np.inf, 0.0
    if cell.clock:
        middle = np.sqrt(np.median(gaps[:, 1:]) * gaps.sum(1).max())
        truths["half_life"] = half_life = middle * (h / (1 - h)) ** 2
    if cell.reinforcement:
        truths["reinforcement"] = effect = rng.normal(0, 2)
    kept = 0.5 ** (np.median(gaps[:, 1:]) / half_life)
    alpha = w / (1 - w) * (1 - beta * kept) / np.exp(effect * x.mean())
    if cell.memory_by_cluster:
        spreads = abs(rng.normal(0, 1.5, 2))
        truths |= {"alpha_spread": spreads[0], "beta_spread": spreads[1]}
        alpha = np.exp(rng.normal(np.log(alpha), spreads[0], shape[0]))
        beta = special.expit(rng.normal(special.logit(beta), spreads[1], shape[0]))
    if cell.pooling == "partial":
        truths["concentration"] = rng.beta(1.25, 2.0) ** -2 - 1
        p0 = rng.dirichlet(p0 * truths["concentration"], shape[0])
    by_step = {"reinforcement": np.exp(effect * x), "retention": 0.5 ** (gaps / half_life)}
    key = jax.random.key(rng.integers(2**31))
    codes = np.ravel(rp.simulate(key, rp.Urn(alpha, beta, p0), *shape[::-1], **by_step))
    columns = {"covariates": {"x": x.ravel()}, "times": gaps.cumsum(1).ravel()}
    data = rp.Sequences(codes, cell.lengths, range(cell.k), **columns)
    options = {name: getattr(cell, name) for name in ("sampler", *Cell._fields[-3:])}
    posterior = rp.fit(data, cell.pooling, seed, num_chains=2, num_draws=400, **options).posterior
    return {
        name: _rank(rng, posterior[name].to_numpy().reshape(800, -1)[::8, 0], truth, name == "p0")
        for name, truth in ({"alpha": alpha, "beta": beta, "p0": p0} | truths).items()
    }


def _rank(rng: np.random.Generator, values: np.ndarray, truth: Any, is_share: bool) -> int:
    values, truth = values[:KEPT], np.ravel(truth)[0]
    # A p0 can round to 0 or 1, so ties are broken at random.
    if is_share:
        values, truth = (np.clip(x, 1e-30, None) for x in (values, truth))
    return (values < truth).sum() + rng.integers((values == truth).sum() + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    options = parser.parse_args()
    print(f"{options.replicates} replicates. {machine()}")
    print(f"Each entry is the p-value of uniform ranks in {BINS} bins, then the 90% coverage.\n")
    print_row([*Cell._fields[:3], "options", "clusters x N", "k", *QUANTITIES], heading=True)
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
        named = ("formula", *Cell._fields[-3:])
        model = ", ".join(name for name in named if getattr(cell, name))
        print_row([*cell[:3], model, size, cell.k, *(entries.get(x, "") for x in QUANTITIES)])


if __name__ == "__main__":
    main()
