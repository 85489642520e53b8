"""Short clusters that are alike with a long memory, or different with a short one."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._fit.density import Posterior
from rpurn_jax._model.specification import specify
from rpurn_jax._sampling import metropolis, nuts, proposals
from rpurn_jax._sampling.diagnostics import ess_bulk

K, STEPS = 4, 20
EVEN = {"p0": np.full(K, 1 / K)}
# The valley between the two modes, in the clusters' spread.
VALLEY = 0.5


def paths(alpha, beta, seed):
    """Draw 100 clusters that are nearly alike, with a plain loop."""
    rng = np.random.default_rng(seed)
    p0 = rng.dirichlet(np.full(K, 50), 100)
    B, draws = np.zeros_like(p0), []
    for _ in range(STEPS):
        drawn = rng.multinomial(1, (p0 + B) / (p0 + B).sum(1, keepdims=True))
        B = beta * B + alpha * drawn
        draws.append(drawn.argmax(1))
    return np.transpose(draws)


def share_apart(draws, copies=1):
    """Return P(spread > VALLEY) by quadrature, for data that hold each cluster `copies` times.

    A cluster's likelihood is a polynomial in its p0, which is so integrated out exactly.
    """
    logits = np.meshgrid(np.arange(-4, 6, 0.25), np.arange(-6, 6, 0.2))
    beta, w = special.expit(logits).reshape(2, -1)
    alpha, spread = w / (1 - w) * (1 - beta), np.arange(0.01, 0.9, 0.02)
    concentration, powers = spread**-2 - 1, np.arange(STEPS + 1)[:, None]
    totals = np.log1p(alpha * (1 - beta ** powers[:-1]) / (1 - beta)).sum(0)
    log_density = (np.log(beta * (1 - beta) * w * (1 - w)) - copies * len(draws) * totals)[:, None]
    log_density = log_density + stats.beta.logpdf(spread, 1.25, 2)
    for path in draws:
        # With p0 = G / sum(G) for Gammas G, a moment is the Gammas' over that of their sum.
        coefficients, moments = np.ones((1, len(beta))), np.ones((1, len(spread)))
        degrees = np.zeros((1, 1), int)
        for colour in np.unique(path):
            own, B = np.ones((1, len(beta))), np.zeros(len(beta))
            for drawn in path == colour:
                if drawn:
                    own = np.vstack([B * own, 0 * B]) + np.vstack([0 * B, own])
                B = beta * B + alpha * drawn
            own_degrees = powers[: len(own)]
            coefficients = every_pair(np.multiply, coefficients, own)
            moments = every_pair(np.multiply, moments, special.poch(concentration / K, own_degrees))
            degrees = every_pair(np.add, degrees, own_degrees)
        moments /= special.poch(concentration, powers)[degrees[:, 0]]
        log_density += copies * np.log(coefficients.T @ moments)
    return special.softmax(log_density)[:, spread > VALLEY].sum()


def every_pair(combine, first, second):
    return combine(first[:, None], second).reshape(-1, first.shape[1])


def apart(fit):
    return ((1 + fit.posterior["concentration"].to_numpy()) ** -0.5 > VALLEY).astype(float)


@pytest.mark.slow
def test_two_modes_get_their_exact_shares():
    draws = paths(1.2, 0.9, seed=1)
    fit = rp.fit(draws, "partial", priors=EVEN, sampler="laplace")
    expected, found = share_apart(draws), apart(fit)
    size = ess_bulk(found[..., None])[0]
    assert 0.1 < expected < 0.9
    assert size > 400
    assert abs(found.mean() - expected) < 4 * np.sqrt(expected * (1 - expected) / size)
    assert fit.warnings == ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the memory outlasts the longest cluster")
def test_the_heavier_mode_wins_though_the_other_is_found_first():
    draws = paths(1.0, 0.95, seed=0)
    fit = rp.fit(np.tile(draws, (4, 1)), "partial", priors=EVEN, sampler="laplace", num_draws=300)
    expected, found = share_apart(draws, copies=4), apart(fit)
    assert expected < 0.01
    assert abs(found.mean() - expected) < 4 * np.sqrt(expected / 300)


@pytest.mark.slow
def test_chains_stuck_in_two_modes_say_so(monkeypatch):
    monkeypatch.setattr(proposals, "_JUMP_RATE", 1e-9)
    monkeypatch.setattr(metropolis, "_MAX_THINNING", 1)
    with pytest.warns(rp.ConvergenceWarning, match="2 modes|chains disagree|worth only"):
        fit = rp.fit(paths(1.2, 0.9, seed=1), "partial", priors=EVEN, num_draws=200)
    assert fit.sampler == "laplace"
    assert "2 modes" in fit.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"priors": EVEN},
        {"priors": EVEN, "B0": "long-run"},
        {"priors": EVEN | {"concentration": dist.LogNormal()}, "B0": "long-run"},
    ],
)
def test_nuts_starts_from_both_kinds_of_mode(x64, options):
    data = rp.Sequences.from_arrays(paths(1.2, 0.9, seed=1))
    posterior = Posterior(specify(data, "partial", **options), data)
    joint, guide = posterior.joint(), None if "B0" in options else posterior.non_centred()
    starts = np.zeros((4, joint.dimension))
    nuts.start_in_modes(starts, joint, guide, np.random.default_rng(0))
    alike, different = map(jax.jit(lambda start: joint(start).values), starts[2:])
    assert (1 + alike["concentration"]) ** -0.5 < VALLEY < (1 + different["concentration"]) ** -0.5
    assert alike["beta"] > different["beta"]
