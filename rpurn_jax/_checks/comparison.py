"""Fits of the same data, ranked by how well they forecast what they have not seen."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from rpurn_jax._checks.scores import FEWEST_HELD_OUT, block_error, end_scores, needs_averaging
from rpurn_jax._core.arguments import whole_number
from rpurn_jax._data.messages import quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._errors import check_type
from rpurn_jax._fit.recovery import has_all_priors
from rpurn_jax._fit.result import Fit
from rpurn_jax._model.specification import Specification
from rpurn_jax._warnings import ConvergenceWarning, warn

_ENOUGH_CLUSTERS, _ENOUGH_DRAWS = 20, 30


def compare(fits: Mapping[Hashable, Fit], seed: int = 0) -> pd.DataFrame:
    """Rank models by their one-step-ahead log score on the second half of every cluster.

    Each model is fitted again without those halves in every other cluster, and then without
    those of the rest. So no forecast has seen what it forecasts, nor anything later in its cluster.

    Args:
        fits: two or more fits of the same observations, by name.
        seed: the same seed gives the same result.

    Returns:
        A row for each fit, best first: its mean log_score an observation, the difference
        against_best, and that difference's stderr, with clusters as the independent units. Under
        20 clusters give too rough an error, so it is then at least that from long blocks.

    Example:
        >>> data = rp.example_data("seattle_rain")
        >>> fits = {"none": rp.fit(data, priors={"alpha": 0, "beta": 0}), "urn": rp.fit(data)}
        >>> rp.compare(fits).index.tolist()
        ['urn', 'none']
    """
    data, seed = _common_data(fits), whole_number("seed", seed)
    models = {name: _model_of(name, fit) for name, fit in fits.items()}
    halves, count = data.lengths // 2, len(data.lengths)
    if halves.sum() < FEWEST_HELD_OUT:
        raise ValueError(
            f"The clusters' second halves hold {halves.sum()} observations, and a comparison needs "
            f"{FEWEST_HELD_OUT}."
        )
    folds = [x for i in (0, 1) if (x := halves * (np.arange(count) % 2 == i)).any()]
    clusters = np.concatenate([np.repeat(np.arange(count), fold) for fold in folds])
    scores, doubts, averaged = {}, [], all(map(needs_averaging, models.values()))
    for name, spec in models.items():
        by_fold = (end_scores(data, spec, fold, seed, averaged) for fold in folds)
        parts, refits = zip(*by_fold, strict=True)
        scores[name] = np.concatenate(parts)
        unsettled = [x for fit in refits for x in _unsettled(fit)]
        doubts += [ConvergenceWarning(f"On refitting {quoted(name)}: {x}") for x in unsettled[:1]]
    warn(doubts)
    ranked = sorted(scores, key=lambda name: -scores[name].mean())
    gaps = [scores[name] - scores[ranked[0]] for name in ranked]
    columns = {
        "log_score": [scores[name].mean() for name in ranked],
        "against_best": [gap.mean() for gap in gaps],
        "stderr": [standard_error(gap, clusters) for gap in gaps],
    }
    return pd.DataFrame(columns, pd.Index(ranked, name="model", tupleize_cols=False))


def _unsettled(refit: Fit) -> list[str]:
    """Return the doubts that bear on a score, which needs far fewer draws than an interval does."""
    doubts = [str(x) for x in refit._doubts if isinstance(x, ConvergenceWarning)]
    # A refit's short chains seldom meet a full fit's standard, and the user cannot lengthen them.
    others = [x for x in doubts if "num_draws=" not in x]
    if others == doubts:
        return doubts
    if (worth := refit.summary(by_cluster=False)["ess_bulk"].min()) >= _ENOUGH_DRAWS:
        return others
    return [f"The chains are worth only {worth:.0f} independent draws, so its score is rough."]


def standard_error(differences: np.ndarray, clusters: np.ndarray) -> float:
    """Return that of the mean, from the spread of the clusters' totals."""
    totals = np.bincount(clusters, differences - differences.mean())
    count = len(np.unique(clusters))
    between = np.sqrt((totals**2).sum() * count / max(count - 1, 1)) / len(differences)
    return float(between if count >= _ENOUGH_CLUSTERS else max(between, block_error(differences)))


def _common_data(fits: Mapping[Hashable, Fit]) -> Sequences:
    check_type("fits", fits, Mapping, "a mapping from names to fits")
    for name, fit in fits.items():
        check_type(f"fits[{name!r}]", fit, Fit, "the result of fit or load")
    if len(fits) < 2:
        raise ValueError(f"fits must hold two or more fits, got {len(fits)}.")
    (first, data), *others = ((name, fit.data) for name, fit in fits.items())
    for name, other in others:
        for part in ("codes", "lengths", "num_colours"):
            if not np.array_equal(getattr(data, part), getattr(other, part)):
                raise ValueError(
                    f"{quoted(first)} and {quoted(name)} are not fits of the same data: the "
                    "observations, their clusters and their categories must all match."
                )
    return data


def _model_of(name: Hashable, fit: Fit) -> Specification:
    if not has_all_priors(fit._specification):
        raise ValueError(
            f"{quoted(name)} was loaded from a file, which has its own priors only in words. "
            "Fit it again to compare it."
        )
    return fit._specification
