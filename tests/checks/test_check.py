import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._checks.check import _advice, _misfit
from rpurn_jax._checks.dependence import BatchLam, Kappa
from rpurn_jax._checks.scores import _learning, held_out_scores
from rpurn_jax._checks.sorting import sorting_warnings

KEY = jax.random.key(1)


def checked(data, codes):
    fit = rp.fit(rp.Sequences(codes, data.lengths, data.categories), "partial")
    with pytest.warns(rp.MisfitWarning):
        return " ".join(rp.check(fit).warnings)


def test_an_urn_passes(partial_fit):
    result = rp.check(partial_fit)
    assert result.warnings == ()
    assert result.scores["log_score"].idxmax() == "urn"
    assert (
        result.scores.loc["independent", "against_urn"]
        < -2 * result.scores.loc["independent", "stderr"]
    )
    assert "its best rival" in " ".join(repr(result).split())


@pytest.mark.slow
def test_the_band_holds_the_kappa_of_95_percent_of_the_urns_own_data(data, partial_fit):
    band, kappa, count = rp.check(partial_fit).kappa, Kappa(data), 400
    fresh = np.array([kappa(x) for x in rp.posterior_predictive(KEY, partial_fit, count)])
    inside = (fresh >= band["lower"].to_numpy()) & (fresh <= band["upper"].to_numpy())
    # The band's own edges come from 200 data sets.
    assert (abs(inside.mean(0) - 0.95) < 4 * np.sqrt(0.05 * 0.95 * (1 / count + 1 / 200))).all()
    assert inside.mean() < 0.98


@pytest.mark.slow
def test_alternating_data_loses_and_is_called_outside_the_model(data):
    moves = np.random.default_rng(0).choice(3, 1500, p=[0.1, 0.45, 0.45])
    found = checked(data, np.cumsum(moves) % 3)
    assert "outside the model" in found
    assert "worse than a Markov chain" in found


@pytest.mark.slow
def test_slow_drift_beneath_short_runs_makes_the_lambdas_disagree(data):
    rng = np.random.default_rng(0)
    season = np.arange(500) // 42 % 3
    codes = np.where(rng.random(500) < 0.55, season, rng.integers(3, size=500))
    found = checked(data, np.repeat(codes, 3))
    assert "two lambdas disagree" in found
    assert "try memories=2 (--memories 2); for a season or a trend, covariates in formula=" in found


def test_kappa_and_batch_lambda_against_plain_loops(data):
    kappa, paths = Kappa(data), data.to_arrays()
    chance = [((x[:, None] == x).sum() - len(x)) / (len(x) * (len(x) - 1)) for x in paths]
    for lag, found in zip(kappa.lags, kappa(data), strict=True):
        agreed = np.concatenate([x[lag:] == x[:-lag] for x in paths]).mean()
        expected = np.average(chance, weights=data.lengths - lag)
        assert found == pytest.approx((agreed - expected) / (1 - expected))
    tables = [(x[: len(x) // 70 * 70].reshape(-1, 70, 1) == np.arange(3)).sum(1) for x in paths]
    statistic, _, df = np.sum([stats.chi2_contingency(x)[:3] for x in tables], axis=0)
    assert BatchLam(data, 70)(data) == pytest.approx(statistic / df)
    # The first cluster has a single batch, and the second lacks a category.
    uneven = rp.Sequences.from_arrays([[2, 1, 0, 2], [0, 0, 1, 1, 1, 1, 2]])
    assert BatchLam(uneven, 3)(uneven) == pytest.approx(3)


def test_the_advice_stays_within_the_limit_on_memories(partial_fit):
    def advice(count):
        posterior = partial_fit.posterior[["beta"]].expand_dims(memory=count)
        return _advice(dataclasses.replace(partial_fit, posterior=posterior))

    assert "memories=5" in advice(4)
    assert advice(5) == "For a season or a trend, try covariates in formula= (--formula)."


def test_only_the_refit_compiles(data, partial_fit, monkeypatch):
    monkeypatch.setattr("rpurn_jax._checks.scores.quick_fit", lambda *_, whole: partial_fit)
    # Unlike a count of compilations, the guard also sees code that was compiled earlier.
    with jax.transfer_guard("disallow_explicit"):
        rp.chi2_test(data, lam=partial_fit)
        rp.check(partial_fit)


def test_the_polya_rival_is_the_best_dirichlet_multinomial():
    rng = np.random.default_rng(0)
    codes = (rng.random((50, 20)) < rng.beta(2, 2, (50, 1))).astype(int)
    cluster, held = np.repeat(np.arange(50), 20), np.zeros(1000, bool)
    found = np.log(_learning(cluster, codes.ravel(), np.full(1000, 0.5), held)).sum()
    a, ones = np.geomspace(0.5, 10, 500)[:, None], codes.sum(1)
    best = (special.betaln(a + ones, a + 20 - ones) - special.betaln(a, a)).sum(1).max()
    assert found == pytest.approx(best, abs=0.02)


def test_sorted_rows_are_noticed(data):
    assert sorting_warnings(data) == []
    by_cluster = rp.Sequences.from_arrays([np.sort(x) for x in data.to_arrays()])
    assert "ever returns" in sorting_warnings(by_cluster)[0]
    by_day = np.sort(data.codes.reshape(-1, 50))
    for sorted_rows in (by_day.ravel(), by_day, np.array([1, 2, 0])[by_day].ravel()):
        assert "fixed order" in sorting_warnings(rp.Sequences.from_arrays(sorted_rows))[0]
    two = rp.Sequences(by_day.ravel() // 2, [1500], "ab", ties=np.arange(1500) % 50 > 0)
    assert "same time" in sorting_warnings(two)[0]


def test_a_category_first_seen_in_the_held_out_part(data, partial_fit):
    codes = np.repeat([0, 1, 0, 1], data.lengths)
    codes[499] = 2
    scores = held_out_scores(dataclasses.replace(partial_fit, data=data._with_codes(codes)), 0)
    assert np.isfinite(scores).all(axis=None)
    assert scores.loc["urn", "log_score"] > scores.loc["independent", "log_score"]


def test_a_miss_at_one_lag_alone_is_reported():
    kappas = 0.01 * np.random.default_rng(0).standard_normal((201, 15))
    kappas[0] = 0
    assert _misfit(kappas, np.arange(1, 16)) == []
    kappas[0, 0] = 0.055
    assert "at lag 1 kappa" in _misfit(kappas, np.arange(1, 16))[0]


def test_the_model_that_was_fitted_is_the_one_that_is_scored(data):
    fit = rp.fit(data, priors={"alpha": 0.0})
    with pytest.warns(rp.MisfitWarning):
        scores = rp.check(fit).scores
    assert abs(scores.loc["independent", "against_urn"]) < 0.005
    assert scores.loc["Markov chain", "against_urn"] > 0.02


def test_a_prior_that_a_file_lacks_is_said_to_be_replaced(complete_fit, tmp_path):
    priors = ("beta ~ Beta(concentration1=8, concentration0=2)", *complete_fit.priors[1:])
    dataclasses.replace(complete_fit, priors=priors).save(tmp_path / "fit.nc")
    with pytest.warns(rp.InputWarning, match="prior on beta only in words"):
        scores = rp.check(rp.load(tmp_path / "fit.nc")).scores
    assert scores.equals(rp.check(complete_fit).scores)
