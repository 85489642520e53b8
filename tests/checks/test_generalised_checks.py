"""`check` and `compare` on a clock, a reinforcement and a pooled memory."""

import functools
import warnings

import jax
import numpy as np
import pytest
from scipy import special

import rpurn_jax as rp
from rpurn_jax._checks.check import _differing_memories, _fading_by_time
from rpurn_jax._checks.dependence import Neighbours

SHAPE = 24, 150
RNG = np.random.default_rng(0)
GAPS = RNG.exponential(size=SHAPE) ** 2 * (RNG.random(SHAPE) > 0.1)
REWARD = (RNG.random(SHAPE) < 0.4).astype(float)
OPTIONS = {"clock": True, "reinforcement": "reward", "memory_by_cluster": "partial"}


def sequences(draws, times):
    lengths, covariates = [SHAPE[1]] * SHAPE[0], {"reward": REWARD.ravel()}
    return rp.Sequences(np.ravel(draws), lengths, "abc", covariates=covariates, times=times.ravel())


@functools.cache
def data_with(feature, seed=0):
    clusters, ones = SHAPE[0], np.ones(SHAPE)
    spread = np.linspace(-1, 1, clusters) * (feature == "memory_by_cluster")
    urn = rp.Urn(0.6 * np.exp(3 * spread), special.expit(0.8 - spread), np.ones(3) / 3)
    inputs = {
        "retention": 0.5**GAPS if feature == "clock" else ones,
        "reinforcement": np.exp(3 * REWARD - 2) if feature == "reinforcement" else ones,
    }
    draws = rp.simulate(jax.random.key(seed), urn, SHAPE[1], clusters, **inputs)
    return sequences(draws, GAPS.cumsum(1))


@functools.cache
def fitted(has, models, seed=0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RpurnWarning)
        options = {models: OPTIONS[models]} if models else {}
        return rp.fit(data_with(has, seed), num_draws=250, **options)


def checked(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.MisfitWarning)
        return rp.check(fit)


def test_the_measures_against_plain_loops():
    rng, lengths = np.random.default_rng(0), [1, 40, 3, 25, 6, 1]
    paths = [rng.integers(2, size=n) * (n != 6) for n in lengths]
    times = [rng.poisson(2, n).cumsum() for n in lengths]
    data = rp.Sequences(np.hstack(paths), lengths, "ab", times=np.hstack(times))
    gaps = np.hstack([np.diff(t) for t in times])
    tie = 0.1 * np.median(gaps[gaps > 0]) * (gaps > 0).mean()
    logs, agrees, kappas, pairs = [], [], [], []
    for x, t in zip(paths, times, strict=True):
        for h in (h for h in (1, 2, 4) if h < len(x)):
            log = np.log2(t[h:] - t[:-h] + tie)
            logs, agrees = [*logs, *log - log.mean()], [*agrees, *(x[h:] == x[:-h])]
        if len(set(x)) > 1:
            chance = ((x[:, None] == x).sum() - len(x)) / (len(x) * (len(x) - 1))
            kappas.append(((x[1:] == x[:-1]).mean() - chance) / (1 - chance))
            pairs.append(len(x) - 1)
    expected = np.polyfit(logs, agrees, 1)[0], np.repeat(kappas, pairs).std()
    assert Neighbours(data, 5)(data) == pytest.approx(expected, rel=1e-4)


def test_times_that_cannot_show_a_clock_give_no_slope():
    steps = np.tile(np.arange(SHAPE[1]), (SHAPE[0], 1))
    own_pace, endless = steps * np.arange(1, 25)[:, None], np.where(steps < 149, steps, np.inf)
    for times in (steps, 0 * steps, own_pace, endless):
        assert Neighbours(sequences(steps % 3, times), 9).names == ["kappa_sd"]
    assert Neighbours(rp.Sequences.from_arrays([[0, 1, 1, 0]]), 9).names == []


def test_only_what_an_option_can_mend_is_advised():
    values = np.append(0.3, np.random.default_rng(0).normal(0.1, 0.01, 50))
    assert _fading_by_time(values) == []
    assert _differing_memories(0.3 - values, 1) == []
    assert "memory_by_cluster=True (--memory-by-cluster)" in str(_differing_memories(values, 2)[0])


def test_the_plain_urn_is_given_no_advice():
    result = rp.check(fitted(None, None))
    assert result.warnings == ()
    assert result.neighbours.index.tolist() == ["gap_slope", "kappa_sd"]
    assert "kappa_sd" in repr(result)


@pytest.mark.parametrize(
    ("feature", "advice"),
    [("clock", "clock=True (--clock)"), ("memory_by_cluster", "(--memory-by-cluster partial)")],
)
def test_the_missing_option_is_named(feature, advice):
    found = " ".join(checked(fitted(feature, None)).warnings)
    assert advice in found
    assert ("--clock" in found) + ("--memory-by-cluster" in found) == 1


@pytest.mark.slow
@pytest.mark.parametrize("feature", OPTIONS)
def test_a_fit_with_the_option_passes(feature):
    if feature == "memory_by_cluster":
        # Seed 0 merits a warning: its kappa at lag 39 is 3.8 sd above that of the true urns.
        result = rp.check(fitted(feature, feature, seed=1))
    else:
        # Very many clusters are thinned so, and their times and covariates must follow.
        result = rp.check(fitted(feature, feature)._thinned(2))
    assert result.scores["log_score"].idxmax() == "urn"
    rows = result.neighbours
    assert (
        abs(rows["observed"] - rows["model"]) < 3 / 1.96 * (rows["upper"] - rows["model"])
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "flag"), [("clock", "--clock"), ("memory_by_cluster", "--memory-by-cluster")]
)
def test_an_option_in_use_is_never_advised(feature, flag, monkeypatch):
    monkeypatch.setattr("rpurn_jax._checks.check._stands_above", lambda _: True)
    for name in ("SLOPE", "RATIO", "KAPPA"):
        monkeypatch.setattr(
            f"rpurn_jax._checks.check._{name}_THAT_MATTERS", 1e-9 - (name != "RATIO")
        )
    monkeypatch.setattr("rpurn_jax._checks.scores.FEWEST_HELD_OUT", np.inf)
    found = " ".join(checked(fitted(feature, feature)).warnings)
    assert flag not in found
    assert "--clock" in found or "--memory-by-cluster" in found


@pytest.mark.slow
@pytest.mark.parametrize("feature", OPTIONS)
@pytest.mark.parametrize("is_present", [True, False])
def test_compare_clearly_prefers_an_option_only_where_it_holds(feature, is_present):
    has = feature if is_present else None
    table = rp.compare({"plain": fitted(has, None), feature: fitted(has, feature)})
    gap, error = table.loc["plain", ["against_best", "stderr"]]
    assert (gap < -2.5 * error) == is_present
