"""The time of the default test on 100,000 observations.

python -m benchmarks.chi2_time
"""

import functools
import timeit
import warnings

import numpy as np

import rpurn_jax as rp
from benchmarks import worlds
from benchmarks.common import machine, print_row

OBSERVATIONS = 100_000


def _data(shortest: int, longest: int, k: int, seed: int) -> rp.Sequences:
    count, rng = 2 * OBSERVATIONS // (shortest + longest), np.random.default_rng(seed)
    p0 = 1 / np.arange(1, k + 1)
    # Long sequences are made of pieces, since a world loops over its steps.
    codes = worlds.urn(0.3, 0.8)(rng, np.tile(p0 / p0.sum(), (200, 1)), 1000).ravel()
    lengths = rng.integers(shortest, longest + 1, count)
    return rp.Sequences(codes[: lengths.sum()], lengths, range(k))


def main() -> None:
    warnings.simplefilter("ignore")
    print(f"Seconds, as the median of 5 runs. {machine()}\n")
    print_row(["clusters x N", "k", "uniform", "common", "benchmark", "earlier", "groups"], True)
    lengths = ((OBSERVATIONS,) * 2, (1, 900), (3, 39), (3, 3), (1, 1))
    for shortest, longest, k in ((*x, k) for k in (4, 10) for x in lengths):
        data = _data(shortest, longest, k, 0)
        count = len(data.lengths)
        nulls = [
            {"p0": "uniform"},
            {"p0": "common"} if count > 1 else None,
            {"benchmark": 0} if count > 1 else None,
            {"earlier": _data(shortest, longest, k, 1)},
            {"groups": np.arange(count) % 2} if count > 1 else None,
        ]
        runs = (null and functools.partial(rp.chi2_test, data, **null) for null in nulls)
        times = [f"{np.median(timeit.repeat(x, number=1)):.2f}" if x else "-" for x in runs]
        print_row([f"{count:,} x {shortest:,} to {longest:,}", k, *times])


if __name__ == "__main__":
    main()
