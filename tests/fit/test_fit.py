import functools
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import rpurn_jax as rp
from rpurn_jax._fit.density import Posterior
from rpurn_jax._fit.doubts import sampling_doubts
from rpurn_jax._fit.remarks import remarks
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._sampling import density, metropolis
from rpurn_jax._sampling.diagnostics import ess_bulk

PATHS = [[0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 2, 0], [1, 1, 1, 1, 0, 1, 1], [2, 0, 0]]
SMALL = rp.Sequences.from_arrays(PATHS)
# So little data leaves room for a concentration near 0, where NUTS diverges now and then.
FEW_DIVERGENCES = pytest.mark.filterwarnings(r"ignore:NUTS diverged in \d\d? of 4000")


@functools.cache
def importance_sample(pooling, count=400_000):
    """The posterior by weighting prior draws, with the likelihood as a plain loop."""
    rng = np.random.default_rng(0)
    beta, w = rng.random((2, count))
    alpha, spread = w / (1 - w) * (1 - beta), rng.beta(1.25, 2.0, count)
    mean, weights, own = rng.dirichlet(np.ones(3), count), np.ones(count), []
    for path in PATHS:
        shapes = {"partial": mean * (1 / spread**2 - 1)[:, None], "none": np.ones((count, 3))}
        p0 = mean if pooling == "complete" else rng.gamma(shapes[pooling]) + 1e-300
        own.append(p0 / p0.sum(1, keepdims=True))
        b0, B = own[-1].T.copy(), np.zeros((3, count))
        for colour in path:
            weights *= (b0[colour] + B[colour]) / (1 + B.sum(0))
            B *= beta
            B[colour] += alpha
    values = np.stack([beta, w, own[0][:, 0], own[1][:, 2], own[1][:, 2] ** 2, spread], -1)
    weights /= weights.sum()
    means = weights @ values
    return means, np.sqrt(weights**2 @ (values - means) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pooling", "sampler"),
    [("complete", "laplace"), ("partial", "laplace"), ("none", "laplace"), ("partial", "nuts")],
)
@FEW_DIVERGENCES
def test_posterior_is_exact(pooling, sampler):
    fit = rp.fit(SMALL, pooling, sampler=sampler)
    assert fit.sampler == sampler
    assert_exact(fit)


@pytest.fixture
def moves_used(monkeypatch):
    """A set that gains "ahead" and "in turn" when the chains move in that way."""
    used = set()

    def watch(name, way):
        move = getattr(metropolis, name)
        monkeypatch.setattr(metropolis, name, lambda *x: used.add(way) or move(*x))

    watch("_draws_ahead", "ahead")
    watch("_move_position", "in turn")
    return used


@pytest.mark.slow
def test_posterior_is_exact_when_proposals_are_evaluated_ahead(monkeypatch, moves_used):
    monkeypatch.setattr(density, "_SMALL_TERMS", 0)
    monkeypatch.setattr(density, "_THREADED_TERMS", 0)
    fit = rp.fit(SMALL, sampler="laplace")
    assert moves_used == {"ahead"}
    assert_exact(fit)
    assert rp.fit(SMALL, sampler="laplace").posterior.identical(fit.posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pooling", "noise_is_quiet"), [("partial", False), ("partial", True), ("none", True)]
)
def test_posterior_is_exact_however_clusters_get_their_noise(
    monkeypatch, moves_used, pooling, noise_is_quiet
):
    monkeypatch.setattr(metropolis, "_noise_is_quiet", lambda *_: noise_is_quiet)
    monkeypatch.setattr(Posterior, "integrates_p0", False)
    assert_exact(rp.fit(SMALL, pooling, sampler="laplace"))
    assert moves_used == {"ahead" if noise_is_quiet else "in turn"}


@pytest.mark.slow
def test_without_memory_each_of_many_categories_has_its_conjugate_posterior():
    data = rp.Sequences(
        np.random.default_rng(0).integers(30, size=120) ** 2 // 22, [80, 40], range(40)
    )
    fit = rp.fit(data, "none", priors={"alpha": 0.0}, sampler="laplace")
    p0 = fit.posterior["p0"].to_numpy().reshape(4, 1000, -1)
    expected = (data.counts + 1) / (data.lengths[:, None] + 40)
    errors = p0.std((0, 1)) / np.sqrt(ess_bulk(p0))
    assert (abs(p0.mean((0, 1)) - expected.ravel()) < 4.5 * errors).all()


def assert_exact(fit):
    post, pooling = fit.posterior, fit.pooling
    p0 = post["p0"] if pooling != "complete" else post["p0"].expand_dims(cluster=3, axis=2)
    w = (post["gamma"] - post["beta"]) / (1 - post["beta"])
    columns = [post["beta"], w, p0[:, :, 0, 0], p0[:, :, 1, 2], p0[:, :, 1, 2] ** 2]
    if pooling == "partial":
        columns.append((1 + post["concentration"]) ** -0.5)
    draws = np.stack(columns, -1)
    expected, error = (x[: len(columns)] for x in importance_sample(pooling))
    error = np.hypot(error, draws.std((0, 1)) / np.sqrt(ess_bulk(draws)))
    assert (abs(draws.mean((0, 1)) - expected) < 4 * error).all()


def test_recovers_the_urn_with_named_axes(partial_fit):
    post, table = partial_fit.posterior, partial_fit.summary()
    assert post["alpha"].dims == ("chain", "draw")
    assert post["p0"].dims == ("chain", "draw", "cluster", "category")
    assert list(post["cluster"]) == ["north", "east", "south", "west"]
    truth = {"alpha": 0.6, "beta": 0.7, "lam": rp.Urn(0.6, 0.7, [1]).lam, "p0[east, bad]": 0.5}
    for name, value in truth.items():
        assert abs(table.loc[name, "mean"] - value) < 3 * table.loc[name, "sd"]
    assert table["r_hat"].max() <= 1.01
    np.testing.assert_allclose(post["lam"].values.ravel(), partial_fit.urns().lam[:, 0], rtol=1e-4)
    assert partial_fit.warnings == ()


def test_summary_prints_its_context(complete_fit):
    text = " ".join(str(complete_fit.summary()).split())
    for part in ("beta ~ Uniform(0, 1)", "pinned at |b0| = 1", "Half-life", "'laplace'", "97.5%"):
        assert part in text
    assert "<table" in complete_fit._repr_html_()


@pytest.mark.slow
def test_same_seed_same_draws(data, partial_fit):
    assert rp.fit(data, "partial").posterior.identical(partial_fit.posterior)


@pytest.mark.slow
def test_only_the_clusters_own_p0_and_a_users_prior_are_compiled():
    script = Path(__file__).with_name("count_compilations.py")
    counts = json.loads(subprocess.check_output([sys.executable, script]))
    assert counts.pop("own prior") > 0
    assert counts.pop("partial") == 1
    assert counts == {"complete": 0, "log probabilities": 0, "prior": 0, "similar data": 0}


def test_a_pin_changes_the_units_alone(data, complete_fit):
    fit = rp.fit(data, pin={"alpha": 2.0})
    assert (fit.posterior["alpha"] == 2).all()
    assert fit.scale == "pinned at alpha = 2"
    np.testing.assert_allclose(fit.posterior["lam"], complete_fit.posterior["lam"], rtol=1e-4)


@pytest.mark.slow
def test_priors_on_everything_and_beta_past_one():
    priors = {"alpha": dist.LogNormal(), "b0": dist.Gamma(2, 1), "beta": dist.Uniform(0.5, 1.5)}
    with pytest.warns(rp.IdentifiabilityWarning, match="lambda is undefined"):
        fit = rp.fit(SMALL, priors=priors)
    beyond = fit.posterior["beta"] >= 1
    assert 0.1 < beyond.mean() < 0.9
    assert (fit.posterior["lam"].isnull() == beyond).all()
    assert f"{float(beyond.mean()):.1%}" in fit.warnings[0]
    assert np.isfinite(fit.summary().loc["lam", "median"])
    assert "priors alone" in fit.scale
    assert not fit._default_memory_prior
    assert "beta ~ Uniform(low=0.5, high=1.5)" in fit.priors
    assert abs(fit.prior["beta"].mean() - 1) < 4 * np.sqrt(1 / 12 / 1000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_memory_by_cluster_falls_to_nuts():
    urns = rp.Urn([0.1, 5.0], 0.3, [0.5, 0.5])
    draws = rp.simulate(jax.random.key(0), urns, 300)
    fit = rp.fit(draws, memory_by_cluster=True, priors={"beta": 0.3}, num_draws=300)
    assert fit.sampler == "nuts"
    alpha = fit.posterior["alpha"]
    assert (
        abs(alpha.mean(("chain", "draw")) - urns.alpha) < 3 * alpha.std(("chain", "draw"))
    ).all()
    with pytest.warns(rp.MisfitWarning, match="complete pooling"):
        assert rp.chi2_test(draws, lam=fit).clusters["lam"].diff().iloc[1] > 5


@pytest.mark.slow
@FEW_DIVERGENCES
def test_poor_mixing_falls_back_on_nuts(monkeypatch):
    monkeypatch.setattr(metropolis, "_mixed_well", lambda *_: False)
    monkeypatch.setattr(metropolis, "_MAX_THINNING", 1)
    assert rp.fit(SMALL, "partial").sampler == "nuts"


def test_impossible_data_is_refused():
    with pytest.raises(
        ValueError, match=r"impossible.* gives no weight to '2', which the data has"
    ):
        rp.fit(SMALL, priors={"p0": [0.5, 0.5, 0]})


def draws_of(**arrays):
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in arrays.items()})


def test_poor_sampling_is_put_in_words():
    noise = np.random.default_rng(0).normal(size=(4, 500))
    assert sampling_doubts(draws_of(alpha=noise, beta=0 * noise), draws_of()) == []
    found = sampling_doubts(
        draws_of(alpha=noise + np.arange(4)[:, None]), draws_of(diverging=noise > 3)
    )
    assert "chains disagree" in str(found[0])
    assert f"diverged in {(noise > 3).sum()} of 2000" in str(found[1])
    assert "worth only" in str(sampling_doubts(draws_of(alpha=noise[:1, :200]), draws_of()))


@pytest.mark.slow
def test_says_when_beta_is_not_identified_or_piled_at_one(data, complete_fit):
    def refit(urn):
        draws = np.asarray(rp.simulate(jax.random.key(1), urn, 500, 4))
        paths = [path[:n] for path, n in zip(draws, data.lengths, strict=True)]
        return rp.fit(rp.Sequences.from_arrays(paths, range(3))).posterior

    assert "not identified" in remarks(refit(rp.Urn(0, 0.5, [1, 1, 1])), Predictors())[0]
    assert "not identified" not in remarks(complete_fit.posterior, Predictors())[0]
    with pytest.warns(rp.IdentifiabilityWarning, match="piled against"):
        refit(rp.Urn(1, 1, [1, 1, 1]))


def test_short_clusters_are_not_said_to_pile_beta_against_one():
    draws = np.asarray(rp.simulate(jax.random.key(1), rp.Urn(1, 0.92, [1, 1]), 8, 6000))
    with pytest.warns(rp.IdentifiabilityWarning, match="clusters are short beside the memory"):
        fit = rp.fit(rp.Sequences.from_arrays(list(draws), range(2)))
    assert fit.posterior["beta"].quantile(0.975) < 0.98


def households(concentration, count=40, steps=100):
    rng = np.random.default_rng(1)
    urns = rp.Urn(0.3, 0.7, rng.dirichlet(concentration * np.array([0.5, 0.3, 0.2]), count))
    return np.asarray(rp.simulate(jax.random.key(0), urns, steps))


def test_clusters_that_plainly_differ_are_sent_to_partial_pooling():
    with pytest.warns(rp.MisfitWarning, match="clusters differ.*pooling='partial'"):
        fit = rp.fit(households(4))
    assert fit.posterior["lam"].median() > 2 * rp.Urn(0.3, 0.7, [1]).lam
    with pytest.warns(rp.MisfitWarning) as caught:
        rp.check(fit)
    text = " ".join(str(x.message) for x in caught)
    assert "pooling='partial'" in text
    assert "memories=" not in text
    assert rp.fit(households(1e6)).warnings == ()


def test_single_observations_are_said_to_leave_the_prior():
    with pytest.warns(rp.IdentifiabilityWarning, match="single observation.*only the prior's"):
        rp.fit(rp.Sequences(np.arange(50) % 2, [1] * 50, "ab"))


def test_a_level_under_a_half_is_a_significance_level_everywhere(complete_fit):
    for result in (
        complete_fit.summary,
        functools.partial(rp.forecast, complete_fit, num_draws=20),
        functools.partial(rp.filtered, complete_fit, "west", num_draws=5),
    ):
        with pytest.warns(rp.InputWarning, match="pass level=0.9"):
            assert result(level=0.1).equals(result(level=0.9))


def test_b0_is_printed_only_where_it_is_not_p0(complete_fit, data):
    assert "b0[bad]" in complete_fit.summary().index
    assert "b0[bad]" not in repr(complete_fit.summary()) + repr(complete_fit)
    assert "b0[bad]" in repr(rp.fit(data, pin={"b0_total": 2}))
