"""How often 95% intervals hold a true coefficient, beside those of a plain multinomial logit.

python -m benchmarks.coverage [--replicates 300] [--designs 0 1]
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from scipy import signal, special

import rpurn_jax as rp
from benchmarks.common import in_processes, machine, print_row
from benchmarks.peers.multinomial_logit import fit_logit

P0 = np.array([0.5, 0.3, 0.2])
# The terms are a slow covariate, one that is new at every step, and one without any effect.
COEFFICIENT = np.array([[0.4, -0.1, -0.3], [-0.3, 0.3, 0.0], [0.0, 0.0, 0.0]])
TERMS = ("slow", "fast", "idle")


class Design(NamedTuple):
    alpha: tuple[float, ...]
    beta: tuple[float, ...]
    clusters: int
    steps: int


DESIGNS = (
    Design((0.6,), (0.7,), 4, 500),
    Design((0.2,), (0.9,), 40, 100),
    Design((1.2, 0.06), (0.2, 0.95), 4, 1000),
)


def covered(job: tuple[Design, int]) -> np.ndarray:
    """Return whether each interval of `fit`, `fit_mle` and the logit holds the truth."""
    design, seed = job
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(design.clusters, design.steps, 3))
    x = signal.lfilter([(1 - 0.98**2) ** 0.5], [1, -0.98], noise, axis=1)
    x[..., 1] = noise[..., 1]
    p0 = special.softmax(np.log(P0) + x @ COEFFICIENT, -1)
    urn = rp.MultiscaleUrn(design.alpha, design.beta, P0)
    draws = rp.simulate(jax.random.key(seed), urn, design.steps, p0=p0)
    x = x.reshape(-1, 3)
    data = rp.Sequences.from_arrays(draws, covariates=dict(zip(TERMS, x.T, strict=True)))

    model = {"memories": len(design.alpha), "formula": " + ".join(TERMS)}
    posterior = rp.fit(data, seed=seed, num_draws=250, **model).posterior["coefficient"]
    lower, upper = posterior.quantile([0.025, 0.975], ("chain", "draw")).to_numpy()
    mle = rp.fit_mle(data, **model)
    pairs = (mle.coefficient, mle.coefficient_stderr), fit_logit(data.codes, x)
    others = [abs(estimate - COEFFICIENT) < 1.96 * error for estimate, error in pairs]
    return np.array([(lower < COEFFICIENT) & (upper > COEFFICIENT), *others])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--designs", type=int, nargs="+", default=range(len(DESIGNS)))
    options = parser.parse_args()
    print(f"{options.replicates} replicates. {machine()}")
    print(f"Each entry is the coverage, in %, for the terms {', '.join(TERMS)}.\n")
    print_row(["alpha", "beta", "clusters x steps", "fit", "fit_mle", "logit"], heading=True)
    designs = [DESIGNS[i] for i in options.designs]
    jobs = [(design, seed) for design in designs for seed in range(options.replicates)]
    results = in_processes(covered, jobs, options.processes)
    for alpha, beta, clusters, steps in designs:
        rates = np.mean([next(results) for _ in range(options.replicates)], (0, -1))
        cells = [", ".join(f"{100 * x:.1f}" for x in row) for row in rates]
        memory = [", ".join(map(str, x)) for x in (alpha, beta)]
        print_row([*memory, f"{clusters} x {steps:,}", *cells])


if __name__ == "__main__":
    main()
