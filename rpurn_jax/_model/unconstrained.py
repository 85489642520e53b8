"""A NumPyro model as a density on one flat, unconstrained vector."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

RECORDED = ("alpha", "beta", "b0", "B0", "p0", "p0_mean", "concentration")


class Evaluation(NamedTuple):
    """What a model returned at a point, its log density there, and the sites worth keeping."""

    result: Any
    log_density: Array
    sites: dict[str, Array]


def evaluate(model: Callable[[], Any], position: Array, shares: Array) -> Evaluation:
    """Run `model` with its latent sites read off `position`, one after another.

    The origin puts a shared p0 at the observed `shares`, which makes it a good start.
    """
    used = 0

    def take(size: int) -> Array:
        nonlocal used
        used += size
        return position[used - size : used]

    return _run(model, take, shares)


def dimension(model: Callable[[Any], Any], argument: Any, shares: Any) -> int:
    """Return the length of the vector that `evaluate` reads for `model(argument)`."""
    return len(_origin.eval_shape(model, argument, shares))


@functools.partial(jax.jit, static_argnums=0)
def _origin(model: Callable[[Any], Any], argument: Any, shares: Array) -> Array:
    parts = [jnp.zeros(0)]

    def take(size: int) -> Array:
        parts.append(jnp.zeros(size))
        return parts[-1]

    _run(functools.partial(model, argument), take, shares)
    return jnp.concatenate(parts)


def _run(model: Callable[[], Any], take: Callable[[int], Array], shares: Array) -> Evaluation:
    log_density = jnp.zeros(())

    def constrain(site: dict[str, Any]) -> Any:
        nonlocal log_density
        if site["type"] != "sample" or site["is_observed"]:
            return None
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape())
        free = take(math.prod(shape)).reshape(shape)
        if site["name"] in ("p0", "p0_mean"):
            free += jnp.broadcast_to(transform.inv(shares), shape)
        value = transform(free)
        log_density += jnp.sum(transform.log_abs_det_jacobian(free, value))
        return value

    with handlers.trace() as trace, handlers.substitute(substitute_fn=constrain):
        result = model()
    for site in trace.values():
        if site["type"] == "sample":
            log_density += jnp.sum(site["fn"].log_prob(site["value"]))
    sites = {name: trace[name]["value"] for name in RECORDED if name in trace}
    return Evaluation(result, log_density, sites)
