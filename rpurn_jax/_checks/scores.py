"""The urn against simpler models, by one-step-ahead log score on the end of each cluster."""

import jax
import numpy as np
import pandas as pd
from scipy import optimize

from rpurn_jax._core.likelihood import log_probabilities
from rpurn_jax._core.packing import clusters_and_steps
from rpurn_jax._core.urn import each_urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._fit.fit import quick_fit

_HELD_OUT = 5  # one part in this many
_FEWEST_HELD_OUT = 20
_BLOCKS = 40
_MOST_CLUSTERS = 1000
_BUDGET = 15_000_000


def held_out_scores(data: Sequences, pooling: str, seed: int) -> pd.DataFrame:
    """Fit each model to the clusters' beginnings, and score the ends. Empty for tiny data."""
    if (every := -(-len(data.lengths) // _MOST_CLUSTERS)) > 1:
        paths = data.to_arrays()[::every]
        data = Sequences(np.concatenate(paths), data.lengths[::every], data.categories)
    cluster, steps = clusters_and_steps(data)
    held_lengths = (data.lengths + _HELD_OUT // 2) // _HELD_OUT
    held = steps >= (data.lengths - held_lengths)[cluster]
    columns = ["log_score", "against_urn", "stderr"]
    if held.sum() < _FEWEST_HELD_OUT:
        return pd.DataFrame(columns=columns, dtype=float)

    codes, k = data.codes.astype(int), data.num_colours
    counts = np.bincount(codes[~held], minlength=k) + 0.5
    independent = (counts / counts.sum())[codes]
    # A cluster's first observation follows the extra state k.
    previous = np.where(steps > 0, np.roll(codes, 1), k)
    markov = _learning(previous, codes, independent, held)
    if pooling != "complete":
        markov = _learning(cluster * (k + 1) + previous, codes, markov, held)
    rivals = {
        "independent": independent,
        "Markov chain": markov,
        "Pólya urn": _learning(cluster, codes, independent, held),
    }
    beginnings = Sequences(data.codes[~held], data.lengths - held_lengths, data.categories)
    urn = _urn_scores(data, beginnings, held, held_lengths, pooling, seed)
    scores = {"urn": urn, **{name: np.log(x[held]) for name, x in rivals.items()}}
    rows = [(x.mean(), (x - urn).mean(), _standard_error(x - urn)) for x in scores.values()]
    return pd.DataFrame(rows, pd.Index(scores, name="model"), columns)


def _urn_scores(
    data: Sequences,
    beginnings: Sequences,
    held: np.ndarray,
    held_lengths: np.ndarray,
    pooling: str,
    seed: int,
) -> np.ndarray:
    """Mix over the posterior within each cluster, so that the urn goes on learning as rivals do."""
    urns = quick_fit(beginnings, pooling, seed).urns(max(_BUDGET // len(data.codes), 8))
    lengths = held_lengths[held_lengths > 0]
    starts = np.cumsum(lengths) - lengths
    mixed = np.full(lengths.sum(), -np.inf)
    with jax.enable_x64(True):
        for terms in log_probabilities(each_urn(urns), data):
            # A draw's p0 can round to 0, and -inf would spill into the later clusters.
            running = np.cumsum(np.maximum(terms[held], -700))
            mixed = np.logaddexp(mixed, running - np.repeat(np.append(0, running)[starts], lengths))
    before = np.roll(mixed, 1)
    before[starts] = np.log(len(urns.alpha))
    return mixed - before


def _learning(
    context: np.ndarray, codes: np.ndarray, base: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Predict each code from its earlier counts in the same context, shrunk towards `base`.

    The strength of the shrinkage maximises the likelihood of what is not held out.
    """
    known = pd.DataFrame({"context": context, "code": codes})
    # All that is not held out comes first, whichever cluster it belongs to.
    known = known.iloc[np.argsort(held, kind="stable")]
    total, same = (
        known.groupby(keys, sort=False).cumcount().sort_index().to_numpy()
        for keys in ("context", ["context", "code"])
    )

    def predicted(log_strength: float, rows: slice | np.ndarray) -> np.ndarray:
        strength = np.exp(log_strength)
        return (strength * base[rows] + same[rows]) / (strength + total[rows])

    rows = np.flatnonzero(~held)
    best = optimize.minimize_scalar(
        lambda x: -np.log(predicted(x, rows)).sum(), bounds=(-6, 16), options={"xatol": 0.05}
    )
    return predicted(best.x, slice(None))


def _standard_error(differences: np.ndarray) -> float:
    """Return that of the mean, from long blocks, since neighbours are correlated."""
    blocks = np.array_split(differences, min(_BLOCKS, len(differences) // 2))
    return float(np.std([x.mean() for x in blocks], ddof=1) / np.sqrt(len(blocks)))
