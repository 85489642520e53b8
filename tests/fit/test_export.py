import dataclasses

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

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
