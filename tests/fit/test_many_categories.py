"""The Gibbs sampler, and fits whose clusters' p0 are drawn only when they are read."""

import math
import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import rpurn_jax as rp
from rpurn_jax._checks import check
from rpurn_jax._fit import conditionals, density
from rpurn_jax._fit.density import Posterior
from rpurn_jax._fit.marginal import CountsOnDemand
from rpurn_jax._model import deferred
from rpurn_jax._model.specification import specify
from rpurn_jax._prediction import forecasting
from rpurn_jax._sampling import gibbs
from rpurn_jax._sampling.diagnostics import ess_bulk
from tests.fit.test_fit import SMALL, assert_exact

pytestmark = pytest.mark.slow

K = 400


@pytest.fixture(scope="module")
def songs():
    rng, mean = np.random.default_rng(0), 1 / np.arange(1, K + 1) ** 0.5
    p0 = rng.dirichlet(60 * mean / mean.sum(), 30)
    paths, B = np.zeros((30, 150), int), np.zeros((30, K))
    for step in range(150):
        running = (p0 + B).cumsum(1)
        paths[:, step] = (running < rng.random((30, 1)) * running[:, -1:]).sum(1)
        B = 0.6 * B + 0.4 * (np.arange(K) == paths[:, [step]])
    return rp.Sequences(paths.ravel(), [150] * 30, range(K))


@pytest.fixture(scope="module")
def fit(songs):
    return rp.fit(songs, "partial", num_draws=400)


@pytest.mark.parametrize(
    ("pooling", "longest"),
    [
        *((x, None) for x in ("complete", "partial", "none")),
        *(("partial", x) for x in (0, 7, 12)),
        ("complete", 0),
        ("none", 7),
    ],
)
@pytest.mark.filterwarnings("ignore:The chains")
def test_posterior_is_exact(monkeypatch, pooling, longest):
    """Without a `longest` cluster to integrate out, the sweeps are plain, and else joint."""
    monkeypatch.setattr(gibbs, "_SLOW_MIXING", math.inf if longest is None else 0)
    monkeypatch.setattr(gibbs, "_MAX_THINNING", 2)
    monkeypatch.setattr(conditionals, "LONGEST", longest)
    assert_exact(rp.fit(SMALL, pooling, sampler="gibbs", num_chains=16, num_draws=300))


@pytest.mark.parametrize(
    "options",
    [
        {"memories": 2},
        {"pin": {"alpha": 2.0}},
        {"priors": {"beta": dist.Beta(4, 2), "p0": dist.Dirichlet(np.array([3.0, 1, 0.5]))}},
        {"priors": {"alpha": 0.5, "beta": 0.5, "concentration": 4.0}},
    ],
)
@pytest.mark.filterwarnings("ignore:The chains")
def test_other_models_agree_with_the_laplace_sampler(monkeypatch, options):
    monkeypatch.setattr(gibbs, "_MAX_THINNING", 2)
    fits = [
        rp.fit(SMALL, "partial", sampler=x, num_chains=8, num_draws=300, **options)
        for x in ("gibbs", "laplace")
    ]
    assert list(fits[0].posterior) == list(fits[1].posterior)
    values = [
        np.dstack([x["gamma"], x["beta"], x["p0_mean"], 1 / (1 + x["b0"][:, :, 1])])
        for x in (fit.posterior for fit in fits)
    ]
    errors = [x.std((0, 1)) / np.sqrt(np.nan_to_num(ess_bulk(x), nan=1)) for x in values]
    gaps = abs(values[0].mean((0, 1)) - values[1].mean((0, 1)))
    assert (gaps < 4 * np.hypot(*errors) + 1e-9).all()


def test_counts_that_are_drawn_on_demand_are_exact_and_are_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(density, "_LARGE_DATA", 0)
    monkeypatch.setattr(deferred, "DRAWN_AT_ONCE", 0)
    fit = rp.fit(SMALL, "partial", num_draws=500)
    assert isinstance(deferred.deferred(fit.posterior["p0"]).from_b0, CountsOnDemand)
    last = pickle.loads(pickle.dumps(fit)).posterior["p0"][-1, -1].to_numpy()
    assert_exact(fit)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(rp.load(tmp_path / "fit.nc").posterior["p0"][-1, -1], last)


def test_many_categories_recover_the_urn(fit):
    assert (fit.sampler, fit.warnings) == ("gibbs", ())
    for name, truth in {"alpha": 0.4, "beta": 0.6, "concentration": 60}.items():
        assert abs(fit.posterior[name].mean() - truth) < 3 * fit.posterior[name].std()


@pytest.mark.filterwarnings("ignore:.*the memory outlasts the longest cluster")
def test_a_memory_as_long_as_the_clusters_brings_the_chains_together():
    """No memory and clusters that differ is just a Pólya urn, where half the chains start."""
    rng = np.random.default_rng(0)
    paths = [rng.choice(60, 100, p=x) for x in rng.dirichlet(np.full(60, 0.1), 12)]
    fit = rp.fit(rp.Sequences.from_arrays(paths, range(60)), "partial", num_draws=250)
    assert (np.median(fit.posterior["alpha"], 1) < 0.02).all()


@pytest.mark.parametrize("pooling", ["complete", "partial", "none"])
@pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")
def test_the_limit_on_categories_runs_without_a_table_of_counts(monkeypatch, pooling):
    monkeypatch.setattr(gibbs, "_MAX_THINNING", 1)
    monkeypatch.setattr(gibbs, "_SLOW_MIXING", math.inf)
    codes = np.random.default_rng(0).integers(10_000, size=10_000).repeat(2)
    data = rp.Sequences(codes, [2] * 10_000, range(10_000))
    fit = rp.fit(data, pooling, num_chains=2, num_draws=10)
    assert fit.posterior["p0"].shape[2:] == (10_000,) * (1 + (pooling != "complete"))
    assert "20 commonest of 10,000" in " ".join(repr(fit).split()) or pooling == "none"
    assert "counts" not in vars(data)
    if pooling != "complete":
        with pytest.raises(ValueError, match="Select some clusters or draws first"):
            fit.posterior["p0"].to_numpy()
        with pytest.raises(ValueError, match="lower num_draws"):
            fit.get_samples()


def test_a_value_is_the_same_however_it_is_reached(fit):
    p0 = fit.posterior["p0"]
    assert deferred.deferred(p0)
    block = p0[:, :3].to_numpy()
    np.testing.assert_allclose(block.sum(-1), 1)
    np.testing.assert_array_equal(p0[1, 2, [25, 3], 7:9], block[1, 2, [25, 3], 7:9])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).posterior["b0"][:, :3], block)
    np.testing.assert_array_equal(fit.get_samples(4)["p0"], block[:, 0])
    assert len(np.unique(block[..., [0, 10, 20], 0])) > 30


def test_deferred_draws_are_those_that_would_have_been_made_at_once(monkeypatch):
    options = {"pin": {"b0_total": 3.0}, "num_draws": 600}
    held = rp.fit(SMALL, "partial", **options)
    monkeypatch.setattr(deferred, "DRAWN_AT_ONCE", 0)
    fit = rp.fit(SMALL, "partial", **options)
    assert deferred.deferred(fit.posterior["b0"])
    for result in (rp.forecast, lambda x: rp.filtered(x, 1, num_draws=5), lambda x: x.posterior):
        xr.testing.assert_allclose(result(fit), result(held), rtol=1e-12)


@pytest.mark.parametrize("pooling", ["partial", "none"])
@pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")
def test_a_saved_fit_stays_small_and_the_same(songs, fit, pooling, tmp_path):
    fit = fit if pooling == "partial" else rp.fit(songs, "none", num_draws=120, pin={"alpha": 2})
    fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < fit.posterior["p0"].nbytes / 10
    loaded = rp.load(tmp_path / "fit.nc")
    loaded.save(tmp_path / "fit.nc")
    loaded = rp.load(tmp_path / "fit.nc")
    for group in ("posterior", "sample_stats", "prior"):
        ours, theirs = (getattr(x, group).isel(draw=[0, 99]) for x in (loaded, fit))
        assert list(ours) == list(theirs)
        assert ours.identical(theirs)


def test_forecasts_of_some_categories_or_clusters_at_a_time(fit, monkeypatch):
    whole = rp.forecast(fit, 2, num_draws=100)
    np.testing.assert_allclose(whole["mean"].sum("category"), 1)
    monkeypatch.setattr(forecasting, "_VALUES_AT_ONCE", 100 * K * 16)
    np.testing.assert_allclose(rp.forecast(fit, 2, num_draws=100)["upper"], whole["upper"])
    monkeypatch.setattr(forecasting, "_MOST_VALUES", 1000)
    with pytest.warns(rp.InputWarning, match="Only the 20 commonest of 400"):
        leading = rp.forecast(fit, 2, num_draws=100)
    chosen = rp.forecast(fit, 2, num_draws=100, categories=[5, 0])
    assert chosen["category"].values.tolist() == [5, 0]
    for part in (leading, chosen):
        same = whole.sel(category=part["category"])
        # The band is about four standard deviations wide, and each mean has 100 draws.
        errors = (same["upper"] - same["lower"]) / 4 / 10 * np.sqrt(2)
        assert (((part["mean"] - same["mean"]) / errors) ** 2).mean() < 2


def test_the_urn_passes_its_check_and_everything_else_runs(fit, monkeypatch):
    result = rp.check(fit)
    assert (result.scores["log_score"].idxmax(), result.warnings) == ("urn", ())
    monkeypatch.setattr(check, "_MOST_CELLS", 10 * K)
    assert "33.3% of the clusters" in " ".join(repr(rp.check(fit)).split())
    assert len(repr(fit).splitlines()) < 45
    tree = fit.to_arviz(predictive_draws=1)
    assert tree["log_prior"]["concentration"].shape == (4, 400)
    assert rp.posterior_predictive(jax.random.key(0), fit, 2)[1].num_colours == K
    assert rp.filtered(fit, 3, categories=[0], num_draws=5)["mean"].shape == (151, 1)
    assert len(fit.summary()) == 5 + K


@pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")
def test_one_chain_still_finds_a_long_memory():
    urn = rp.Urn(0.3, 0.995, np.full(40, 1 / 40))
    draws = np.asarray(rp.simulate(jax.random.key(0), urn, 300, 40))
    fit = rp.fit(rp.Sequences.from_arrays(draws, range(40)), "partial", num_chains=1, num_draws=60)
    assert fit.posterior["beta"].shape == (1, 60)
    assert abs(fit.posterior["beta"].mean() - 0.995) < 3 * fit.posterior["beta"].std() < 0.005


@pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")
def test_models_are_compared_by_one_rule_whatever_their_samplers():
    rng, mean = np.random.default_rng(0), np.arange(1, 61.0) ** -1.5
    urns = rp.Urn(0.4, 0.6, rng.dirichlet(30 * (mean := mean / mean.sum()), 24))
    data = rp.Sequences.from_arrays(rp.simulate(jax.random.key(0), urns, 40), range(60))
    fits = {
        name: rp.fit(data, "partial", priors=priors, num_draws=50)
        for name, priors in {"free": None, "true mean": {"p0": mean}}.items()
    }
    assert [x.sampler for x in fits.values()] == ["gibbs", "laplace"]
    assert rp.compare(fits).index[0] == "true mean"


def test_nuts_starts_with_many_categories(songs):
    """The cells that a cluster never had have tiny shapes, whose Gammas must not overflow."""
    with jax.enable_x64(True):
        joint = Posterior(specify(songs, "partial"), songs).joint()
        start = np.random.default_rng(0).uniform(-1, 1, joint.dimension)
        assert -1e5 < jax.jit(lambda x: joint(x).shared)(start) < 0


def test_a_model_that_it_cannot_fit_is_named(data):
    with pytest.raises(ValueError, match="'gibbs' cannot fit this model: it needs clusters that"):
        rp.fit(data, "partial", memory_by_cluster=True, sampler="gibbs")
