"""Reports and plots of a clock, a reinforcement and the clusters' own memories.

Draws from the prior stand in for the posterior: they have its form, and need no sampler.
"""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import rpurn_jax as rp
from rpurn_jax._data.table import to_table
from rpurn_jax._fit.remarks import fades_by, remarks
from rpurn_jax._model.draws import sample_prior
from rpurn_jax._model.specification import specify
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.formats import as_csv, as_json
from rpurn_jax._report.page import as_page
from rpurn_jax._report.screen import as_screen

POPULATION = ["alpha_mean", "alpha_spread", "beta_mean", "beta_spread"]
ALL = {"clock": True, "reinforcement": "reward + income", "memory_by_cluster": "partial"}


@pytest.fixture(scope="module")
def fitted(complete_fit):
    def make(clusters=4, **options):
        rng, size = np.random.default_rng(0), 40 * clusters
        seconds = rng.integers(1, 3600, size).cumsum()
        columns = {"reward": rng.integers(0, 2, size), "income": rng.normal(0, 5000, size)}
        data = rp.Sequences(
            rng.integers(0, 3, size),
            [40] * clusters,
            ["x", "y", "z"],
            times=np.datetime64("2024-01-01T00:00:00") + seconds,
            covariates=pd.DataFrame(columns),
        )
        spec = specify(data, "complete", **options)
        model = {"_prior_source": spec, "_predictors": spec.predictors}
        posterior = sample_prior(0, spec, data, 200)
        return dataclasses.replace(complete_fit, data=data, posterior=posterior, **model)

    return make


def found(fit, **results):
    return Findings("a.csv", to_table("data", fit.data), 0.9, fit=fit, **results)


def flowing(text):
    return " ".join(text.split())


def titles(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return [ax.get_title("left").split(":")[0] for ax in figure.axes]


def test_every_format_has_all_three(fitted):
    fit = fitted(**ALL, formula="reward")
    alone, tested = found(fit), found(fit, test=rp.chi2_test(fit.data, lam=2))
    for text in map(flowing, (as_screen(alone), as_screen(tested), as_page(tested, "rpurn"))):
        for part in ("half_life[hours]", "by time", "Factors on alpha", *POPULATION):
            assert part in text
        assert "We fitted the generalised" in text
        assert "log alpha and logit beta had a normal population" in text
        assert "limit" not in text
    assert 'alt="Each cluster&#39;s memory"' in text
    assert all(x in as_csv(alone) for x in ("half_life[hours]", "factor[income]", *POPULATION))

    record, draws = json.loads(as_json(alone)), fit.posterior
    parameters = record["parameters"]
    assert {name: record["fit"][name] for name in ALL} == ALL
    for name in ("half_life", *POPULATION):
        assert parameters[name]["upper"] == pytest.approx(np.quantile(draws[name], 0.95))
    hours = record["clock"]["half_life"]["median"]
    assert hours == pytest.approx(24 * parameters["half_life"]["median"])
    factor = np.exp(np.median(draws["reinforcement"].sel(reinforcement_term="reward")))
    assert parameters["reinforcement_factor"]["reward"]["median"] == pytest.approx(factor)


def test_a_pooled_memory_alone_keeps_the_paper_s_lambda(fitted):
    text = flowing(as_screen(found(fitted(memory_by_cluster="partial", priors={"beta": 0.5}))))
    assert "lam is a limit" in text
    assert "We fitted the Rescaled" in text
    assert "The clusters' log alpha had" in text


@pytest.mark.parametrize(
    ("priors", "expected", "words"),
    [
        ({"half_life": 0.1, "beta": 0.5}, "both", "fades both by time and by steps"),
        ({"half_life": 0.1}, "time", "fades by time:"),
        ({"beta": 0.5}, "steps", "fades by steps:"),
        ({}, None, "cannot tell"),
        ({"half_life": 0.1, "alpha": 0}, None, "no memory"),
    ],
)
def test_the_json_and_the_text_agree_on_how_the_memory_fades(fitted, priors, expected, words):
    fit = fitted(clock=True, priors=priors)
    assert fades_by(fit.posterior) == expected
    assert words in " ".join(remarks(fit.posterior, fit._predictors))


def test_the_posterior_plot_has_all_three(fitted):
    figure = rp.plot.posterior(fitted(**ALL))
    assert titles(figure)[2:-1] == [
        *("alpha_mean", "beta_mean", "alpha_spread", "beta_spread"),
        *("gamma for these clusters", "lambda for these clusters", "half-life in hours"),
        "the reinforcement's factors on alpha",
    ]
    labels = [x.get_text() for x in figure.axes[-2].get_yticklabels()]
    assert labels == ["reward", "income, per 10,000"]


def test_effects_of_a_reinforcement_point_to_the_posterior(fitted):
    with pytest.raises(ValueError, match="posterior draws the reinforcement"):
        rp.plot.effects(fitted(reinforcement="reward"))


@pytest.mark.parametrize("clusters", [4, 617])
def test_memories_keeps_each_cluster_s_values_or_ranks_them(fitted, clusters):
    fit = fitted(clusters, memory_by_cluster="partial")
    figure = rp.plot.memories(fit)
    assert [x.split()[0] for x in titles(figure)] == ["alpha_mean", "beta_mean"]
    assert figure.get_figheight() < 5
    medians = fit.posterior["beta"].median(("chain", "draw")).to_numpy()
    order = np.argsort(-medians)
    if clusters == 4:
        order = [int(x.get_text()) for x in figure.axes[0].get_yticklabels()]
    own, mean, *_ = figure.axes[1].lines
    np.testing.assert_allclose(own.get_xdata(), medians[order])
    np.testing.assert_allclose(mean.get_xdata(), np.median(fit.posterior["beta_mean"]))


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({}, ["alpha", "beta"]),
        ({"memories": 2}, ["alpha[0]", "beta[0]", "alpha[1]", "beta[1]"]),
        ({"pin": {"alpha": 1}}, ["alpha / |b0|", "beta"]),
        ({"priors": {"beta": 0.5}}, ["alpha"]),
        ({"priors": {"alpha": 0.5}, "memory_by_cluster": "partial"}, ["beta"]),
    ],
)
def test_memories_draws_what_differs_between_clusters(fitted, options, labels):
    fit = fitted(**{"memory_by_cluster": True} | options)
    figure = rp.plot.memories(fit)
    assert len(titles(figure)) == len(labels)
    assert [ax.get_xlabel() for ax in figure.axes] == labels


def test_memories_refuses_one_memory_for_all(partial_fit):
    with pytest.raises(ValueError, match="memory_by_cluster='partial'"):
        rp.plot.memories(partial_fit)
