"""The checks of a fit, gathered and put into words."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

from rpurn_jax._checks.dependence import BatchLam, Kappa, Neighbours, batch_length
from rpurn_jax._checks.scores import held_out_scores
from rpurn_jax._checks.sorting import sorting_warnings
from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._data.messages import option
from rpurn_jax._display import Block, Displayed, warning_blocks
from rpurn_jax._fit.heterogeneity import pooling_doubts
from rpurn_jax._fit.recovery import unrecorded_priors
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.replicates import replicated_codes
from rpurn_jax._model.single_draws import single_draws
from rpurn_jax._model.specification import MOST_MEMORIES
from rpurn_jax._progress import Progress
from rpurn_jax._warnings import InputWarning, MisfitWarning, RpurnWarning, sentences, warn

_BUDGET, _MOST_CELLS = 20_000_000, 1_000_000
# A difference must be both sure (in standard errors) and large enough to matter.
_SURE = 3
_KAPPA_THAT_MATTERS = 0.02
_SCORE_THAT_MATTERS = 0.003
_RATIO_THAT_MATTERS = 1.25
_SLOPE_THAT_MATTERS = 0.002
_RIVALS = {
    "independent": "independent draws",
    "Markov chain": "a Markov chain",
    "Pólya urn": "a Pólya urn",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelCheck(Displayed):
    """How well the urn describes the data. A table is empty where the data is too short for it.

    Attributes:
        scores: by model, the mean one-step-ahead log_score on the last fifth of each cluster, the
            difference against_urn (positive if that model is better) and its stderr.
        kappa: by lag, Cohen's kappa as observed, and the model's mean with a 95% band from lower
            to upper.
        lam: the same columns for a model-free lambda, from batches as long as the index says.
        warnings: the ways in which the urn fails, in sentences.
        neighbours: the same columns as kappa, for how agreement between neighbours varies. The row
            gap_slope, for unevenly spaced times, is the change in their chance of agreeing as the
            time between them doubles, at lags up to 32. The row kappa_sd, for several clusters, is
            the standard deviation of the clusters' own kappas at lag 1.
    """

    scores: pd.DataFrame
    kappa: pd.DataFrame
    lam: pd.DataFrame
    warnings: tuple[str, ...]
    _share_of_clusters: float = 1.0
    neighbours: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame, kw_only=True)

    def _blocks(self) -> list[Block]:
        tables = {
            "Held-out log score:": self.scores,
            "Cohen's kappa by lag:": self.kappa,
            "How agreement between neighbours varies:": self.neighbours,
        }
        blocks = [x for title, table in tables.items() if len(table) for x in (title, table)]
        return [*blocks, describe_check(self), *warning_blocks(self.warnings)]


def check(fit: Fit, seed: int = 0) -> ModelCheck:
    """Ask whether the urn fits: where it does not, lambda misleads.

    The held-out scores refit the fit's own model, with its priors. The bands come from its
    posterior predictive. Very many clusters are represented by some of them, evenly spaced.
    It names the option to try if agreement between neighbours falls with the gap in time, or
    varies between clusters, more than the fit allows.

    Args:
        fit: the fit to check, with its data.
        seed: the same seed gives the same result.

    Returns:
        The tables of the checks. Failures are in its `warnings`, and are also emitted, as
        `MisfitWarning`, or as `InputWarning` for rows that seem to be out of time order.

    Example:
        >>> rp.check(rp.fit(rp.example_data("seattle_rain"))).scores.index.tolist()
        ['urn', 'independent', 'Markov chain', 'Pólya urn']
    """
    check_fit(fit)
    seed = whole_number("seed", seed)
    doubts: list[RpurnWarning] = [*map(InputWarning, sorting_warnings(fit.data))]
    differing = pooling_doubts(fit.posterior, fit.data)
    count = len(fit.data.lengths)
    fit = fit._thinned(-(-count * fit.data.num_colours // _MOST_CELLS))
    data = fit.data
    kappa, length = Kappa(data), batch_length(data.lengths)
    # Batches must outlast the memory, or they cannot show what it does to the counts.
    memory = 1 / max(1 - float(fit.posterior["gamma"].fillna(1).median()), 1e-12)
    length = length if length >= max(20, 2 * memory) else 0

    cost = max(len(data.codes), data.counts.size)
    draws = single_draws(fit.posterior, min(max(_BUDGET // cost, 20), 200))
    simulated = replicated_codes(np.random.default_rng(seed), draws, data, fit._predictors)
    others = (Ragged(codes, data.lengths, data.num_colours) for codes in simulated)
    batch_lam = BatchLam(data, length) if length else lambda _: 1.0
    neighbours, measured = Neighbours(data, memory), []
    with Progress() as progress:
        progress.begin("Simulating from the fit", 1 + len(draws))
        for one in itertools.chain([data], others):
            measured.append((kappa(one), np.log(batch_lam(one) + 1e-9), neighbours(one)))
            progress.update()
    kappas, log_lams, variations = map(np.array, zip(*measured, strict=True))
    lam = np.exp(_against_model(log_lams[:, None], pd.Index([length], name="batch")))
    tables = (
        held_out_scores(fit, seed),
        _against_model(kappas, pd.Index(kappa.lags, name="lag")),
        lam[: int(length > 0)],
    )
    misfits = [*_misfit(kappas, kappa.lags), *_losses(tables[0]), *_disagreement(tables[2])]
    # No memory makes categories alternate, so there is nothing to advise then.
    alternation = _alternation(kappas[0, 0], kappa.pairs[0].sum())
    advice = "" if alternation or differing else f" {_advice(fit)}"
    doubts += map(MisfitWarning, [*alternation, *(x + advice for x in misfits)])
    varied = dict(zip(neighbours.names, variations.T, strict=True))
    if "gap_slope" in varied and not fit.clock:
        doubts += _fading_by_time(varied["gap_slope"])
    if "kappa_sd" in varied and not fit._specification.memory_by_cluster:
        doubts += _differing_memories(varied["kappa_sd"], fit.memories)
    doubts += [*differing, *(_other_priors(fit) if len(tables[0]) else [])]
    warn(doubts)
    table = _against_model(variations, pd.Index(neighbours.names, name="measure"))
    return ModelCheck(*tables, sentences(doubts), len(data.lengths) / count, neighbours=table)


def describe_check(result: ModelCheck) -> str:
    """Return the findings in a few sentences."""
    kappa, findings = result.kappa, []
    if len(result.scores):
        rivals = result.scores.drop("urn")
        best = rivals["against_urn"].idxmax()
        gap, error = rivals.loc[best, ["against_urn", "stderr"]]
        findings.append(
            f"On held-out data the urn scores {abs(gap):.3f} (se {error:.3f}) an observation "
            f"{'below' if gap > 0 else 'above'} its best rival, {_RIVALS[best]}."
        )
    inside = kappa["observed"].between(kappa["lower"], kappa["upper"]).sum()
    findings.append(f"Kappa is inside the model's band at {inside} of {len(kappa)} lags.")
    for row in result.lam.itertuples():
        findings.append(
            f"Batches of {row.Index:,} give lambda {row.observed:.3g}, where the urn expects "
            f"{row.lower:.3g} to {row.upper:.3g}."
        )
    if result.lam.empty:
        findings.append("The clusters are too short for a model-free lambda.")
    if result._share_of_clusters < 1:
        findings.append(
            f"For speed, the check took {result._share_of_clusters:.1%} of the clusters."
        )
    return " ".join(findings)


def _against_model(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Compare the first row with the others. Mean and sd need fewer of them than quantiles do."""
    mean, reach = values[1:].mean(0), 1.96 * values[1:].std(0, ddof=1)
    columns = {"observed": values[0], "model": mean, "lower": mean - reach, "upper": mean + reach}
    return pd.DataFrame(columns, index)


def _advice(fit: Fit) -> str:
    more = fit.memories + 1
    terms = "more terms in" if fit.formula else "covariates in"
    is_pooled = fit.pooling == "complete" and len(fit.data.lengths) > 1
    pooling = "If the clusters may differ, try pooling='partial' (--pooling partial). "
    first = pooling if is_pooled else ""
    if more > MOST_MEMORIES:
        return f"{first}For a season or a trend, try {terms} formula= (--formula)."
    return (
        f"{first}For another time scale, try memories={more} (--memories {more}); for a season or "
        f"a trend, {terms} formula= (--formula)."
    )


def _other_priors(fit: Fit) -> list[RpurnWarning]:
    if not (names := unrecorded_priors(fit._specification)):
        return []
    doubt = (
        f"This fit was loaded from a file, which has its prior on {' and '.join(names)} only in "
        "words. So the held-out scores are for the default in its place. Fit again to score yours."
    )
    return [InputWarning(doubt)]


def _alternation(kappa: float, pairs: int) -> list[str]:
    if kappa * np.sqrt(pairs) > -_SURE:
        return []
    return [
        f"The categories alternate: kappa at lag 1 is {kappa:.2g}. The urn can only make repeats "
        "more likely, so this data is outside the model, and the true lambda may be below 1. "
        "Rely on the default test, which does not assume an urn."
    ]


def _misfit(kappas: np.ndarray, lags: np.ndarray) -> list[str]:
    """Warn if the data's kappas, the first row, stray further than those of any replicate."""
    model = kappas[1:].mean(0)
    scores = (kappas - model) / np.maximum(kappas[1:].std(0), 1e-9)
    # A missed season shows a little at many lags, and a missed short memory a lot at one.
    strays = any(x[0] > max(*x[1:], _SURE) for x in ((scores**2).mean(1), abs(scores).max(1)))
    gaps = np.where(abs(scores[0]) > 2, abs(kappas[0] - model), 0)
    if not strays or gaps.max() < _KAPPA_THAT_MATTERS:
        return []
    at = gaps.argmax()
    return [
        f"The correlation does not fade as the urn's does: at lag {lags[at]} kappa is "
        f"{kappas[0, at]:.2f}, against {model[at]:.2f} in the model. Its lambda may mislead."
    ]


def _stands_above(values: np.ndarray) -> bool:
    """Return whether the first, the data's, is surely larger than those of the replicates."""
    others = values[1:]
    return bool(values[0] > max(others.max(), others.mean() + _SURE * others.std(ddof=1)))


def _fading_by_time(slopes: np.ndarray) -> list[RpurnWarning]:
    """A clock can only lower agreement over long gaps, so a rise is no reason for one."""
    observed, model = slopes[0], slopes[1:].mean()
    if not _stands_above(-slopes) or (model - observed) < _SLOPE_THAT_MATTERS:
        return []
    doubt = (
        "Neighbours agree less when more time lies between them: each doubling of the gap changes "
        f"their chance of agreeing by {observed:.3f}, against {model:z.3f} in the model. The "
        f"memory may fade with time, so try {option('clock', True)}."
    )
    return [MisfitWarning(doubt)]


def _differing_memories(spreads: np.ndarray, memories: int) -> list[RpurnWarning]:
    observed, model = spreads[0], spreads[1:].mean()
    matters = observed > max(_RATIO_THAT_MATTERS * model, model + _KAPPA_THAT_MATTERS)
    if not (matters and _stands_above(spreads)):
        return []
    # Several memories cannot be pooled.
    advice = option("memory_by_cluster", "partial" if memories == 1 else True)
    doubt = (
        f"The clusters differ in memory: their kappas at lag 1 have a standard deviation of "
        f"{observed:.2f}, against {model:.2f} in the model. Try {advice}."
    )
    return [MisfitWarning(doubt)]


def _losses(scores: pd.DataFrame) -> list[str]:
    gap = scores["against_urn"]
    winners = gap[(gap > _SURE * scores["stderr"]) & (gap > _SCORE_THAT_MATTERS)]
    if winners.empty:
        return []
    return [
        f"The urn predicts held-out data worse than {_RIVALS[winners.idxmax()]}, by "
        f"{winners.max():.3f} in log score an observation. It misses part of the dependence, so "
        "its lambda may mislead."
    ]


def _disagreement(lam: pd.DataFrame) -> list[str]:
    return [
        f"The two lambdas disagree: batches of {row.Index:,} observations give {row.observed:.3g}, "
        f"and the urn {row.model:.3g}. "
        + (
            "The data varies more over long stretches than the urn allows (trends or seasons, "
            "perhaps), so the urn's test rejects too readily."
            if row.observed > row.model
            else "The data is steadier than the urn, so its test is too cautious."
        )
        for row in lam.itertuples()
        if abs(np.log(row.observed / row.model))
        > max(_SURE / 1.96 * np.log(row.upper / row.model), np.log(_RATIO_THAT_MATTERS))
    ]
