"""The likelihood of one path, a step at a time, for the quicker routes to be tested against."""

import jax
import jax.numpy as jnp

import rpurn_jax as rp


def stepwise_log_likelihood(urn, draws, p0=None):
    alpha, beta = jnp.reshape(urn.alpha, (-1, 1)), jnp.reshape(urn.beta, (-1, 1))
    start = urn.B0[None] if isinstance(urn, rp.Urn) else jnp.zeros((len(beta), urn.num_colours))

    def step(B, now):
        colour, p0 = now
        weights = (urn.b0 if p0 is None else urn.b0.sum() * p0 / p0.sum()) + B.sum(0)
        drawn = jnp.arange(urn.num_colours)[None] == colour
        return beta * B + alpha * drawn, jnp.log(weights[colour] / weights.sum())

    return jax.lax.scan(step, start, (draws, p0))[1].sum()
