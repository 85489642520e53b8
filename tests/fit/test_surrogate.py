"""The quick ways to a fit's density, against slow ones."""

import numpy as np
import numpyro.distributions as dist
import pytest

import rpurn_jax as rp
from rpurn_jax._core import routes
from rpurn_jax._fit import surrogate

pytestmark = pytest.mark.usefixtures("x64")
TASK = routes.Task(same_b0=True, same_totals=True, in_range=True, starts_empty=True)


def by_loop(data, alpha, beta, b0):
    total = np.zeros(len(alpha))
    for path in np.split(data.codes, data.starts[1:]):
        B = np.zeros_like(b0)
        for colour in path:
            total += np.log((b0 + B)[:, colour] / (b0 + B).sum(1))
            B *= beta[:, None]
            B[:, colour] += alpha
    return total


def urns_near_the_truth(count, spread=1.0):
    noise = spread * np.random.default_rng(count).normal(size=(5, count))
    b0 = np.array([0.5, 0.3, 0.2]) * np.exp(0.1 * noise[2:].T)
    return 0.6 * np.exp(0.1 * noise[0]), 1 / (1 + 0.43 * np.exp(0.2 * noise[1])), b0


@pytest.mark.parametrize("host_draws", [0, 10**6])
def test_exact_values_agree_with_a_loop(monkeypatch, host_draws):
    monkeypatch.setattr(routes, "_HOST_DRAWS", host_draws)
    codes = np.random.default_rng(0).choice([0, 3, 1], 2500, p=[0.9, 0.09, 0.01])
    data = rp.Sequences(codes, [1, 2000, 499], range(4))
    alpha = np.array([0.6, 0.1, 0, 2, 2, 1e-9, 1e6, 0.3])
    beta = np.array([0.7, 0.7, 0.7, 0, 1, 0.9999, 0.01, 1 - 1e-12])
    b0 = np.random.default_rng(1).gamma(1, size=(8, 4))
    found = surrogate.OneUrn(data, TASK, None)(alpha, beta, b0)
    np.testing.assert_allclose(found, by_loop(data, alpha, beta, b0), rtol=1e-10)


def test_the_table_holds_inside_its_box_and_is_not_used_outside(data):
    urn = surrogate.OneUrn(data, TASK, None)
    assert urn.focus(*urns_near_the_truth(200))
    urns = urns_near_the_truth(400, spread=3.5)
    expected, outside = by_loop(data, *urns), np.isnan(urn._table(*urns))
    errors = abs(urn(*urns) - expected)
    assert 50 < outside.sum() < 350
    assert errors[~outside].max() < 10 * surrogate.TOLERANCE
    assert errors[outside].max() < 1e-9


@pytest.mark.parametrize("beta", [None, 0.0, 1.0])
def test_there_is_no_table_where_it_would_be_wrong(data, beta):
    urn, typical = (
        surrogate.OneUrn(data, TASK, None),
        urns_near_the_truth(200, 15 if beta is None else 1),
    )
    typical = typical if beta is None else (typical[0], np.full(200, beta), typical[2])
    assert not urn.focus(*typical)
    np.testing.assert_allclose(urn(*typical), by_loop(data, *typical), rtol=1e-10)


def test_a_fit_by_default_has_the_exact_density():
    data = rp.example_data("seattle_rain")
    fit = rp.fit(data)
    alpha, beta, p0 = (fit.posterior[x].to_numpy()[0] for x in ("alpha", "beta", "p0"))
    w = alpha / (alpha + 1 - beta)
    log_prior = np.log(beta * (1 - beta) * w * (1 - w) * p0.prod(1))
    expected = log_prior + by_loop(data, alpha, beta, p0)
    np.testing.assert_allclose(fit.sample_stats["lp"][0], expected, 0, surrogate.TOLERANCE)


def test_a_prior_far_from_the_data_moves_the_table_along(data):
    priors = {"beta": dist.Beta(3000, 7000)}
    fit = rp.fit(data, priors=priors).posterior
    assert abs(fit["beta"].mean() - 0.3) < 0.01
    assert fit["beta"].std() == pytest.approx(np.sqrt(0.21 / 10_000), rel=0.06)
