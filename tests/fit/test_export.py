import dataclasses

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._model.draws import as_urns
from rpurn_jax._sampling.diagnostics import ess_bulk, ess_tail, r_hat_and_ess_bulk


def test_arviz_summary_agrees_row_by_row(partial_fit):
    ours = partial_fit.summary()
    theirs = az.summary(partial_fit.to_arviz(), round_to="none").loc[ours.index]
    np.testing.assert_allclose(theirs["mean"], ours["mean"])
    np.testing.assert_allclose(theirs["r_hat"], ours["r_hat"], atol=1e-6)
    np.testing.assert_allclose(theirs["ess_bulk"], ours["ess_bulk"], rtol=0.05)


def test_diagnostics_agree_with_arviz_on_slow_chains():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    for step in range(1, 2000):
        draws[:, step] += 0.8 * draws[:, step - 1]
    draws[0] *= 1.3
    assert r_hat_and_ess_bulk(draws[..., None])[0][0] == pytest.approx(float(az.rhat(draws)))
    assert ess_bulk(draws[..., None])[0] == pytest.approx(float(az.ess(draws)), rel=0.02)
    expected = float(az.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert ess_tail(draws[..., None])[0] == pytest.approx(expected, rel=0.05)


def test_groups_and_trace_plot(complete_fit, data):
    tree = complete_fit.to_arviz()
    np.testing.assert_array_equal(tree["observed_data"]["draws"], data.codes)
    assert tree["observed_data"]["observation_cluster"][500] == "east"
    assert "lp" in tree["sample_stats"]
    assert not hasattr(tree, "log_likelihood")
    az.plot_trace(tree, var_names=["alpha", "p0"])
    assert plt.get_fignums()
    plt.close("all")


def test_each_predictive_data_set_comes_from_the_draw_that_labels_it(complete_fit):
    def certain(draws):
        colour = (draws["chain"] + draws["draw"] // 40) % 3
        return draws.assign(b0=0 * draws["b0"] + np.eye(3)[colour]), colour

    (posterior, colours), (prior, prior_colours) = map(
        certain, (complete_fit.posterior, complete_fit.prior)
    )
    fit = dataclasses.replace(complete_fit, posterior=posterior, _prior_source=prior)
    tree = fit.to_arviz()
    for name, expected, shape in (
        ("posterior", colours, (4, 25)),
        ("prior", prior_colours, (1, 100)),
    ):
        draws = tree[f"{name}_predictive"]["draws"]
        assert draws.shape == (*shape, 1500)
        assert (draws == expected).all()
    assert fit.to_arviz(predictive_draws=2)["posterior_predictive"]["draws"].shape[:2] == (4, 2)
    assert not hasattr(fit.to_arviz(predictive_draws=0), "posterior_predictive")


# ArviZ 1.3 says so of a table of its own, inside the rootogram.
@pytest.mark.filterwarnings("ignore:Found chain dimension to be longer")
def test_arviz_plots_the_predictive_check_and_the_prior(complete_fit):
    tree = complete_fit.to_arviz()
    if hasattr(az, "plot_ppc"):
        az.plot_ppc(tree, num_pp_samples=5)
        az.plot_dist_comparison(tree, var_names=["beta"])
    else:
        az.plot_ppc_rootogram(tree)
        az.plot_prior_posterior(tree, var_names=["beta"])
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    assert [any(axes.has_data() for axes in x.axes) for x in figures] == [True, True]


@pytest.mark.slow
def test_log_likelihood_by_observation_and_cluster(x64, partial_fit, data):
    partial_fit = dataclasses.replace(partial_fit, posterior=partial_fit.posterior.thin(draw=8))
    tree = partial_fit.to_arviz(log_likelihood="observation")
    values = tree["log_likelihood"]["draws"].to_numpy()
    urns, path = as_urns(partial_fit.posterior), data.to_arrays()[1]
    psi = rp.predictive_means(rp.Urn(urns.alpha[-1, 0], urns.beta[-1, 0], urns.b0[-1, 1]), path)
    np.testing.assert_allclose(values[-1, -1, 500:800], np.log(psi[np.arange(300), path]))
    by_cluster = partial_fit.to_arviz("cluster")["log_likelihood"]["draws"]
    np.testing.assert_allclose(by_cluster.sel(cluster="east"), values[..., 500:800].sum(-1))
    loo = az.loo(tree)
    assert 2 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 10


def test_the_export_is_a_copy(data):
    data = rp.Sequences(data.codes, data.lengths, data.categories, covariates={"x": range(1500)})
    fit = rp.fit(data, formula="x")
    tree = fit.to_arviz(predictive_draws=0)
    ours = [*fit.posterior.values(), *fit.prior.values(), *fit.sample_stats.values()]
    ours += [data.codes, data.covariates["x"]]
    for group in ("posterior", "prior", "sample_stats", "observed_data", "constant_data"):
        for array in tree[group].data_vars.values():
            assert not any(np.shares_memory(array.to_numpy(), np.asarray(x)) for x in ours)


def test_the_log_prior_is_that_of_the_stated_priors(partial_fit, tmp_path):
    partial_fit.save(tmp_path / "fit.nc")
    alpha, beta, c = (partial_fit.posterior[x].values for x in ("alpha", "beta", "concentration"))
    spread = (1 + c) ** -0.5
    expected = {
        "beta": 0 * beta,
        "alpha": np.log((1 - beta) / (1 - beta + alpha) ** 2),
        "p0_mean": 0 * beta + np.log(2),
        "concentration": stats.beta.logpdf(spread, 1.25, 2) + np.log(spread**3 / 2),
    }
    for fit in (partial_fit, rp.load(tmp_path / "fit.nc")):
        found = fit.to_arviz(predictive_draws=0)["log_prior"]
        assert set(found.data_vars) == set(expected)
        for name, values in expected.items():
            # The cap of 1e9 on the concentration moves its density by so much.
            assert (abs(found[name] - values) < 1e-8 + 1e-9 * c).all()


# ArviZ 1.3 reads its groups by a name that xarray deprecates.
as_arviz_reads = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")


@pytest.mark.slow
@as_arviz_reads
def test_power_scaling_follows_a_conjugate_posterior_and_finds_a_conflict():
    # Without memory, p0[0] is Beta(60 + 10, 20 + 30). A power of the prior gives another Beta.
    priors = {"alpha": 0.0, "beta": 0.5, "p0": dist.Dirichlet(np.array([60.0, 20.0]))}
    tree = rp.fit([0] * 10 + [1] * 30, priors=priors).to_arviz("cluster", predictive_draws=0)
    share, log_prior = tree["posterior"]["p0"].values[..., 0], tree["log_prior"]["p0"].values
    np.testing.assert_allclose(log_prior, stats.beta.logpdf(share, 60, 20))
    if hasattr(az, "psense_summary"):
        row = az.psense_summary(tree, var_names=["p0"]).iloc[0]
        assert row["diagnosis"] == "potential prior-data conflict"
        found = row["prior"]
    else:
        found = float(az.psens(tree, var_names=["p0"])[0])

    # The cumulative Jensen-Shannon distance, for each doubling of the power.
    x = np.linspace(share.min(), share.max(), 2000)
    P, Q = (stats.beta(59 * power + 11, 19 * power + 31) for power in (1, 1.01))
    distances = [
        np.sqrt((p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q))).sum() / (p + q).sum())
        for p, q in ((P.cdf(x), Q.cdf(x)), (P.sf(x), Q.sf(x)))
    ]
    assert found == pytest.approx(max(distances) / np.log2(1.01), rel=0.1)


@pytest.mark.slow
@as_arviz_reads
def test_replicates_beside_the_terms_of_the_likelihood_have_the_same_past():
    rain = rp.example_data("seattle_rain")
    fit = rp.fit(rp.Sequences(rain.codes[:366], [200, 166], rain.categories))
    tree, codes = fit.to_arviz(True), fit.data.codes
    chances = np.exp(tree["log_likelihood"]["draws"].values)
    wet = np.where(codes == 1, chances, 1 - chances).mean((0, 1))
    replicates = tree["posterior_predictive"]["draws"]
    assert replicates.shape == chances.shape
    assert abs(replicates.mean(("chain", "draw")) - wet).max() < 5 * 0.5 / np.sqrt(4000)
    if hasattr(az, "loo_metrics"):
        accuracy = az.loo_metrics(tree, kind="acc", round_to="none").mean
        undecided = (abs(wet - 0.5) < 4 * 0.5 / np.sqrt(4000)).mean()
        assert abs(accuracy - ((wet > 0.5) == codes).mean()) <= undecided
        assert stats.kstest(az.loo_pit(tree)["draws"], "uniform").pvalue > 1e-3
    else:
        assert az.loo_pit(tree, y="draws").shape == (366,)
    fewer = fit.to_arviz(True, predictive_draws=2)
    assert fewer["posterior_predictive"]["draws"].shape == (4, 2, 366)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flat", [dist.ImproperUniform(dist.constraints.positive, (), ()), dist.HalfNormal().mask(False)]
)
def test_an_improper_prior_has_no_draws_and_its_fit_is_saved_and_exported(data, tmp_path, flat):
    fit = rp.fit(data, priors={"alpha": flat})
    fit.save(tmp_path / "fit.nc")
    for each in (fit, rp.load(tmp_path / "fit.nc")):
        tree = each.to_arviz()
        np.testing.assert_array_equal(tree["posterior"]["alpha"], fit.posterior["alpha"])
        assert tree["prior"]["alpha"].isnull().all()
        assert stats.kstest(tree["prior"]["beta"][0], "uniform").pvalue > 1e-3
        assert hasattr(tree, "posterior_predictive")
        assert not hasattr(tree, "prior_predictive")
    with pytest.raises(ValueError, match="An improper prior has no draws"):
        rp.prior_predictive(jax.random.key(0), data, priors={"alpha": flat})
