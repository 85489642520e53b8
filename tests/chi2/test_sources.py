import dataclasses

import numpy as np
import pytest
from scipy import stats

import rpurn_jax as rp
from benchmarks import worlds
from benchmarks.cells import CELLS, known_lambda, trial
from rpurn_jax._fit.fit import default_model, quick_fit
from rpurn_jax._sampling import metropolis
from rpurn_jax._sampling.diagnostics import r_hat_and_ess_bulk

P0 = [0.5, 0.3, 0.2]


def test_an_urn_gives_its_limit_or_its_finite_inflation():
    urn = rp.Urn(1.5, 0.6, [1, 2, 3])
    test = rp.chi2_test(counts=[44, 74, 48], lam=urn)
    assert test.lam == pytest.approx(2.503378378378, abs=1e-11)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic / test.lam, 2))
    with (
        pytest.warns(rp.IdentifiabilityWarning, match="short against the memory"),
        pytest.warns(rp.SmallSampleWarning, match="under 5"),
    ):
        test = rp.chi2_test(counts=[1, 2, 3], lam=urn, finite=True)
    assert test.lam == pytest.approx(3.398003842233 / 2, abs=1e-11)
    assert len(test.warnings) == 2


@pytest.mark.slow
def test_an_urn_for_each_cluster(x64):
    urns = rp.Urn([1.0, 3.0], 0.5, [1, 2], [[4, 0], [0, 1]])
    test = rp.chi2_test(counts=[[40, 60], [300, 500]], lam=urns, finite=True)
    np.testing.assert_allclose(
        test.clusters["lam"], rp.theory.finite_lam(urns, np.array([100, 800]))
    )


@pytest.mark.parametrize(
    ("lam", "message"),
    [
        (rp.Urn(1, 1, [1, 1]), "needs beta < 1"),
        (rp.Urn(1, 0.5, [0, 0], [1, 1]), r"needs \|b0\| > 0"),
        (0, "positive"),
        (np.nan, "positive"),
        ("best", "'fit', 'clusters'"),
        ("fit", "needs the order"),
        ("spectrum", "needs the order"),
        ("clusters", "single cluster"),
    ],
)
def test_unusable_sources_are_refused(lam, message):
    with pytest.raises(ValueError, match=message):
        rp.chi2_test(counts=[40, 60], lam=lam)


def test_the_papers_estimator():
    counts = np.random.default_rng(0).multinomial([100, 200, 300, 400], P0) * 5
    with pytest.warns(rp.IdentifiabilityWarning, match="no overall p-value"):
        test = rp.chi2_test(counts=counts, p0=P0, lam="clusters")
    Q = stats.chisquare(counts, np.outer(counts.sum(1), P0), axis=1).statistic
    lam = Q.sum() / 8
    assert (test.lam, test.pvalue) == (pytest.approx(lam), None)
    np.testing.assert_allclose(
        test.lam_interval, lam / stats.gamma.ppf([0.975, 0.025], 4, scale=1 / 4)
    )
    np.testing.assert_allclose(test.clusters["paper_pvalue"], stats.gamma.sf(Q, 1, scale=2 * lam))
    np.testing.assert_allclose(test.clusters["pvalue"], stats.beta.sf(Q / Q.sum(), 1, 3))


@pytest.mark.slow
@pytest.mark.parametrize("null", [{"p0": P0}, {"p0": "common"}, {"benchmark": 1}])
@pytest.mark.filterwarnings("ignore:There is no overall p-value")
def test_beta_law_is_calibrated_for_three_clusters(null):
    tables = 7 * np.random.default_rng(1).multinomial([3000, 500, 1500], P0, (300, 3))
    found = [rp.chi2_test(counts=x, lam="clusters", **null).clusters["pvalue"][0] for x in tables]
    assert stats.kstest(found, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_a_fit_averages_the_pvalue_over_the_finite_lambda(x64, data, partial_fit):
    test, urns = rp.chi2_test(data, P0, lam=partial_fit), partial_fit.urns(2000)
    alpha, beta = urns.alpha[:, 0], urns.beta[:, 0]
    V = c = v = T = np.zeros(2000)
    for _ in range(300):
        r = 1 + T
        V, c = V + 1 + 2 * c / r, (beta + alpha / r) * c + beta * v / r + alpha
        T, v = beta * T + alpha, beta**2 * v + alpha**2 + 2 * alpha * beta * v / r
    east = test.clusters.loc["east"]
    pvalues = stats.chi2.sf(east["statistic"] / (V / 300), 2)
    assert east["lam"] == pytest.approx(V.mean() / 300)
    assert test.warnings == ()
    alone = rp.chi2_test(counts=data.counts[1], p0=P0, lam=partial_fit)
    assert alone.pvalue == pytest.approx(np.average(pvalues, weights=V**0.2))
    own_prior = dataclasses.replace(partial_fit, _default_memory_prior=False)
    assert rp.chi2_test(data, P0, own_prior).clusters["pvalue"]["east"] == pytest.approx(
        pvalues.mean()
    )


def test_complete_pooling_warns(data, complete_fit):
    with pytest.warns(rp.MisfitWarning, match="hides the differences"):
        rp.chi2_test(data, lam=complete_fit)


@pytest.mark.slow
def test_the_quick_fit_agrees_with_a_full_one(data, partial_fit):
    quick, full = (rp.chi2_test(data, lam=lam) for lam in ("fit", partial_fit))
    assert quick.lam == pytest.approx(full.lam, rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_the_quick_fit_is_deterministic_and_compiles_once(data, compilations):
    # No other test has 13 categories, so none can have compiled for them.
    paths = worlds.urn(0.6, 0.7)(np.random.default_rng(0), np.full((4, 13), 1 / 13), 500)
    paths = [path[:n] for path, n in zip(paths, data.lengths, strict=True)]
    first = rp.chi2_test(paths, lam="fit")
    assert compilations
    compilations.clear()
    assert rp.chi2_test(paths, lam="fit").pvalue == first.pvalue
    assert rp.chi2_test(paths, lam="fit", seed=1).pvalue != first.pvalue
    rp.chi2_test([x[7:] for x in paths], lam="fit")
    assert compilations == []


@pytest.mark.slow
def test_the_quick_fits_chains_agree():
    for seed in range(6):
        data = trial(CELLS[6], seed, True)[0]
        posterior = quick_fit(data, default_model(data, "partial"), seed).posterior
        assert r_hat_and_ess_bulk(posterior["beta"].to_numpy()[..., None])[0] <= 1.05


@pytest.mark.slow
def test_a_quick_fit_that_cannot_mix_says_so(monkeypatch):
    monkeypatch.setattr(metropolis, "_MAX_THINNING", 1)
    with pytest.warns(rp.ConvergenceWarning, match="The chains"):
        rp.chi2_test(trial(CELLS[3], 0, True)[0], lam="fit")


@pytest.mark.slow
def test_earlier_sequences_with_other_categories(data):
    now, before = data.to_arrays()[:2], data.to_arrays()[2:]
    expected = rp.chi2_test(now, earlier=before, lam="fit")
    recoded = rp.Sequences.from_arrays(before, categories=[2, 0, 1])
    test = rp.chi2_test(now, earlier=recoded, lam="fit")
    assert test.pvalue == expected.pvalue
    assert test.lam == pytest.approx(rp.chi2_test(data, lam="fit").lam)


def beside_the_known_lambda(cell, count, true_null):
    for seed in range(count):
        data, null = trial(cell, 2 * seed, true_null)
        yield [rp.chi2_test(data, **null, **x) for x in ({"lam": "fit"}, known_lambda(cell))]


def assert_unbiased(log_ratios):
    # A lambda 8% too small would take the size from 5% to over 6%.
    assert abs(np.mean(log_ratios)) < 3 * stats.sem(log_ratios) < 0.08


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")
@pytest.mark.parametrize(("cell", "count"), [(CELLS[2], 50), (CELLS[10], 20)])
def test_a_fit_gives_the_pvalues_of_the_true_lambda_where_pearson_does_not(cell, count):
    pairs = list(beside_the_known_lambda(cell, count, true_null=True))
    assert sum(x.pearson_pvalue < 0.05 for x, _ in pairs) > count / 2
    # Pairing takes out the statistic's own noise, which counting rejections would leave in.
    quantiles = [[stats.chi2.isf(x.pvalue, x.df) for x in pair] for pair in pairs]
    assert_unbiased(np.diff(np.log(quantiles)).ravel())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")
def test_a_real_difference_does_not_raise_a_fits_lambda():
    pairs = beside_the_known_lambda(CELLS[10], 20, true_null=False)
    assert_unbiased([np.log(fitted.lam / known.lam) for fitted, known in pairs])


def test_a_significance_level_is_not_taken_for_a_coverage():
    with pytest.warns(rp.InputWarning, match="significance level.*level=0.95"):
        test = rp.chi2_test(counts=[52, 48], lam=1, level=0.05)
    assert test.level == 0.95
    assert "p = 0.689, not rejected at 5%" in repr(test)
    assert test.intervals.equals(rp.chi2_test(counts=[52, 48], lam=1).intervals)


@pytest.mark.slow
def test_a_given_start_is_judged_against_the_nulls_p0(x64, data, partial_fit):
    posterior = partial_fit.posterior.thin(draw=50)
    posterior["B0"] = 0 * posterior["p0_mean"] + [20, 0, 5]
    p0 = np.array([P0, P0[::-1], [0.8, 0.0, 0.2], P0])
    fit = dataclasses.replace(partial_fit, posterior=posterior)
    urns = fit.urns()
    expected = rp.theory.finite_lam(rp.Urn(urns.alpha, urns.beta, p0, [20, 0, 5]), data.lengths)
    with pytest.warns(rp.MisfitWarning, match="probability 0 to 'fair'"):
        test = rp.chi2_test(data, p0, fit)
    np.testing.assert_allclose(test.clusters["lam"], expected.mean(0))


def test_a_fixed_concentration_warns(data, partial_fit):
    posterior = partial_fit.posterior.assign(concentration=0 * partial_fit.posterior["beta"] + 1e4)
    with pytest.warns(rp.MisfitWarning, match="concentration fixed"):
        rp.chi2_test(data, lam=dataclasses.replace(partial_fit, posterior=posterior))


@pytest.mark.parametrize("null", [{"p0": P0}, {}, {"benchmark": "east"}])
def test_the_shortcut_for_many_clusters_changes_little(data, partial_fit, monkeypatch, null):
    exact = rp.chi2_test(data, lam=partial_fit, **null)
    monkeypatch.setattr("rpurn_jax._chi2.pvalues._MANY_CELLS", 0)
    test = rp.chi2_test(data, lam=partial_fit, **null)
    assert test.pvalue == pytest.approx(exact.pvalue, rel=1e-3)
    np.testing.assert_allclose(test.clusters["pvalue"], exact.clusters["pvalue"], rtol=1e-3)
