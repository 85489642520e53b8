"""The urn against simpler models, by one-step-ahead log score on the end of each cluster."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import optimize

from rpurn_jax._core.ragged import clusters_and_steps
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._fit.fit import quick_fit
from rpurn_jax._fit.recovery import with_default_priors
from rpurn_jax._fit.result import Fit
from rpurn_jax._model.draws import evenly_spaced
from rpurn_jax._model.learning import LearningUrn
from rpurn_jax._model.parameters import cluster_concentrations
from rpurn_jax._model.single_draws import log_probabilities, single_draws
from rpurn_jax._model.specification import Specification

_HELD_OUT = 5  # one part in this many
FEWEST_HELD_OUT = 20
_BLOCKS = 40
_MOST_CLUSTERS = 1000
_BUDGET = 15_000_000
_FEW_COLOURS, _AVERAGED_DRAWS, _PASSES = 16, 32, 8


def held_out_scores(fit: Fit, seed: int) -> pd.DataFrame:
    """Fit each model to the clusters' beginnings, and score the ends. Empty for tiny data."""
    fit = fit._thinned(-(-len(fit.data.lengths) // _MOST_CLUSTERS))
    data, pooling = fit.data, fit.pooling
    cluster, steps = clusters_and_steps(data)
    held_lengths = (data.lengths + _HELD_OUT // 2) // _HELD_OUT
    held = steps >= (data.lengths - held_lengths)[cluster]
    columns = ["log_score", "against_urn", "stderr"]
    if held.sum() < FEWEST_HELD_OUT:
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
    spec = with_default_priors(fit._specification, data)
    urn, _ = end_scores(data, spec, held_lengths, seed, needs_averaging(spec))
    scores = {"urn": urn, **{name: np.log(x[held]) for name, x in rivals.items()}}
    rows = [(x.mean(), (x - urn).mean(), block_error(x - urn)) for x in scores.values()]
    return pd.DataFrame(rows, pd.Index(scores, name="model"), columns)


def end_scores(
    data: Sequences, spec: Specification, held_lengths: np.ndarray, seed: int, averaged: bool
) -> tuple[np.ndarray, Fit]:
    """Fit a model without so many of each cluster's last observations, and score those.

    Within each cluster the score mixes over the posterior, so the model goes on learning there.
    Scores that are `averaged` cannot be compared with those that are not.
    """
    cluster, steps = clusters_and_steps(data)
    held = steps >= (data.lengths - held_lengths)[cluster]
    beginnings = Sequences(data.codes[~held], data.lengths - held_lengths, data.categories)
    earlier = dataclasses.replace(spec, predictors=spec.predictors.take(~held))
    fit = quick_fit(beginnings, earlier, seed, whole=data)
    if averaged:
        return _averaged_scores(fit, data, spec, held), fit
    draws = single_draws(fit.posterior, max(_BUDGET // len(data.codes), 8))
    lengths = held_lengths[held_lengths > 0]
    starts = np.cumsum(lengths) - lengths
    mixed = np.full(lengths.sum(), -np.inf)
    for terms in log_probabilities(draws, data, spec.predictors, np.flatnonzero(held)):
        # A draw's p0 can round to 0, and -inf would spill into the later clusters.
        running = np.cumsum(np.maximum(terms, -700))
        mixed = np.logaddexp(mixed, running - np.repeat(np.append(0, running)[starts], lengths))
    before = np.roll(mixed, 1)
    before[starts] = np.log(len(draws))
    return mixed - before, fit


def needs_averaging(spec: Specification) -> bool:
    """Return whether the categories are many, and the model is one that can be scored so."""
    is_plain = spec.has_dirichlet_clusters and spec.shares_totals
    can_learn = is_plain and not (spec.task.inputs or spec.beta_above_one)
    return spec.num_colours > _FEW_COLOURS and (can_learn or not spec.clusters_differ)


def _averaged_scores(
    fit: Fit, data: Sequences, spec: Specification, held: np.ndarray
) -> np.ndarray:
    """Average the forecasts themselves. Among many categories, one draw would take all the weight.

    No draw of a cluster's own p0 suits the categories that it has yet to show. So that is learned
    along the cluster.
    """
    if fit.pooling == "complete":
        draws = single_draws(fit.posterior, max(_BUDGET // len(data.codes), _AVERAGED_DRAWS))
        terms = log_probabilities(draws, data, spec.predictors, np.flatnonzero(held))
        return np.log(sum(map(np.exp, terms)) / len(draws))
    posterior, learning = fit.posterior.isel(cluster=[0]), LearningUrn(data)
    shared = evenly_spaced(posterior.drop_dims("cluster"), _AVERAGED_DRAWS)
    priors = cluster_concentrations(spec, {str(x): y[None] for x, y in shared.items()})[0]
    total = np.zeros(held.sum())
    for draw, prior in zip(single_draws(posterior, _AVERAGED_DRAWS), priors, strict=True):
        urn, size = draw.urn.in_units_of(draw.urn.b0.sum()), prior.sum()
        total += learning.chances(urn.alpha[0], urn.beta[0], prior / size, size, _PASSES)[held]
    return np.log(total / len(priors))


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


def block_error(differences: np.ndarray) -> float:
    """Return the standard error of the mean, from long blocks, since neighbours are correlated."""
    blocks = np.array_split(differences, min(_BLOCKS, len(differences) // 2))
    return float(np.std([x.mean() for x in blocks], ddof=1) / np.sqrt(len(blocks)))
