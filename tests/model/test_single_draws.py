import dataclasses

import numpy as np
import pytest
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._core.urn import with_memory_axis
from rpurn_jax._model import replicates
from rpurn_jax._model.covariates import design_of
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.single_draws import Draw, log_probabilities
from tests.reference import (
    REGIMES,
    all_paths,
    exact_means,
    looped_log_terms,
    multiscale_probability,
    path_probabilities,
)

STEPS, COUNT = 4, 6000
ALPHA, BETA, B0 = [1.5, 0.4], [0.2, 1.0], [1.0, 0.5, 2.0]
COEFFICIENT = np.array([[1.0, -1.5, 0.5]])


def draw_of(urn, coefficient):
    return Draw(with_memory_axis(urn), {"coefficient": coefficient})


def urn_of(regimes):
    return rp.Urn(*(np.array(x) for x in zip(*(REGIMES[name] for name in regimes), strict=True)))


def paths_of(draw, clusters=COUNT, design=None):
    data = rp.Sequences(np.zeros(clusters * STEPS, int), [STEPS] * clusters, range(3))
    (codes,) = replicates.replicated_codes(
        np.random.default_rng(0), [draw], data, Predictors(design)
    )
    return codes.reshape(clusters, STEPS)


def assert_law(paths, probabilities):
    counts = np.bincount(paths @ 3 ** np.arange(STEPS)[::-1], minlength=3**STEPS)
    expected = len(paths) * np.array(probabilities)
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize("regime", REGIMES)
def test_replicates_have_the_urns_law_across_blocks(regime, monkeypatch):
    monkeypatch.setattr(replicates, "_BLOCK", 23)
    assert_law(
        paths_of(draw_of(urn_of([regime]), None)), path_probabilities(*REGIMES[regime], STEPS)
    )


def test_replicates_with_an_urn_for_each_cluster():
    paths = paths_of(draw_of(urn_of([*REGIMES] * COUNT), None), len(REGIMES) * COUNT)
    for i, fields in enumerate(REGIMES.values()):
        assert_law(paths[i :: len(REGIMES)], path_probabilities(*fields, STEPS))


def test_replicates_with_several_memories_and_covariates():
    x = np.tile([0.0, 1.0, 1.0, -1.0], COUNT)
    data = rp.Sequences(0 * x.astype(int), [STEPS] * COUNT, range(3), covariates={"x": x})
    design = dataclasses.replace(design_of(data, "x"), centre=np.zeros(1))
    p0 = B0 * np.exp(x[:STEPS, None] * COEFFICIENT)
    p0 /= p0.sum(1, keepdims=True)
    paths = paths_of(draw_of(rp.MultiscaleUrn([ALPHA], [BETA], [B0]), COEFFICIENT), design=design)
    assert_law(paths, [multiscale_probability(ALPHA, BETA, B0, x, p0) for x in all_paths(3, STEPS)])


def test_long_replicates_have_the_exact_lambda(x64, monkeypatch):
    monkeypatch.setattr(replicates, "_BLOCK", 777)
    urn, length = rp.Urn([0.3], [0.9], [np.arange(1, 8) / 28]), 1500
    data = rp.Sequences(np.zeros(400 * length, int), [length] * 400, range(7))
    (codes,) = replicates.replicated_codes(
        np.random.default_rng(0), [draw_of(urn, None)], data, Predictors()
    )
    lams = stats.chisquare(data._with_codes(codes).counts, length * urn.b0, axis=1).statistic / 6
    assert abs(lams.mean() - rp.theory.finite_lam(urn, length)[0]) < 4 * stats.sem(lams)


@pytest.mark.parametrize(
    "regimes", [[x] for x in REGIMES] + [["markov", "polya", "fluctuating from B0"]], ids=str
)
def test_log_probabilities_in_every_regime(regimes):
    data = rp.Sequences.from_arrays([[0, 2, 2, 0, 0, 2, 0], [2], [2, 2, 0, 1, 2]], range(3))
    expected = [
        float(psi[colour])
        for path, regime in zip(data.to_arrays(), regimes * 3, strict=False)
        for psi, colour in zip(exact_means(*REGIMES[regime], path), path, strict=False)
    ]
    (found,) = log_probabilities([draw_of(urn_of(regimes), None)], data, Predictors())
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-12)


def test_a_probability_too_small_for_a_float_keeps_its_logarithm():
    data = rp.Sequences.from_arrays([0] * 1500 + [1])
    (found,) = log_probabilities(
        [draw_of(rp.Urn([1], [0.5], [[0, 0]], [[1, 1]]), None)], data, Predictors()
    )
    assert found[-1] == pytest.approx(1501 * np.log(0.5))


@pytest.mark.parametrize("levels", [2, 1000])
def test_log_probabilities_with_several_memories_and_covariates(data, levels):
    rng = np.random.default_rng(0)
    x, b0 = rng.integers(levels, size=1500) / levels, rng.random((4, 3))
    data = rp.Sequences(data.codes, data.lengths, data.categories, covariates={"x": x})
    design, wanted = design_of(data, "x"), np.arange(3, 1500, 7)
    own = b0.repeat(data.lengths, axis=0)
    moved = own * np.exp((x - x.mean())[:, None] * COEFFICIENT)
    moved *= (own.sum(1) / moved.sum(1))[:, None]
    draw = draw_of(rp.MultiscaleUrn([ALPHA], [[0.2, 0.7]], b0), COEFFICIENT)
    (found,) = log_probabilities([draw], data, Predictors(design), wanted)
    np.testing.assert_allclose(found, looped_log_terms(data, ALPHA, [0.2, 0.7], moved)[wanted])
