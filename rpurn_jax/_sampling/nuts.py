"""NumPyro's NUTS, driven so that data of one shape compiles once."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro.infer import NUTS
from numpyro.infer.reparam import Reparam

from rpurn_jax._model import unconstrained
from rpurn_jax._model.model import log_likelihood, sample_urn
from rpurn_jax._sampling.modes import weighty_modes
from rpurn_jax._sampling.problem import IMPOSSIBLE, Effort, Problem, Samples
from rpurn_jax._sampling.target import Target, obstacle
from rpurn_jax._sampling.threads import in_threads

_BLOCK = 25
_DENSE_DIMENSIONS = 32


def sample(problem: Problem, effort: Effort, progress: Any) -> Samples:
    seed, num_chains, num_draws, *_ = effort
    on_mesh = problem.packed.mesh is not None
    dimension = unconstrained.dimension(_prior, problem, problem.shares)
    if dimension == 0:
        raise ValueError("Every parameter is fixed, so there is nothing to fit.")
    warm_up = _BLOCK * (min(max(num_draws, 300), 1000) // _BLOCK)
    rng = np.random.default_rng(seed)
    starts, seeds = (
        rng.uniform(-1, 1, (num_chains, dimension)),
        rng.integers(2**31, size=num_chains),
    )
    if problem.spec.spread_ends:
        _start_in_modes(starts, problem, rng)
    progress.set_description("NUTS", refresh=False)
    progress.reset(num_chains * (warm_up + num_draws))
    records: dict[str, np.ndarray] = {}

    states = [_start(problem, *x, warm_up) for x in zip(seeds, starts, strict=True)]
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise ValueError(IMPOSSIBLE)
    # NumPyro's handlers are shared between threads, so the model is traced before they start.
    _advance.trace(problem, states[0], warm_up)

    def chain(index: int) -> Iterator[None]:
        state = states[index]
        with jax.enable_x64(True):
            for first in range(-warm_up, num_draws, _BLOCK):
                state, block = jax.block_until_ready(_advance(problem, state, warm_up))
                kept = min(_BLOCK, num_draws - first)
                for name, values in block.items() if first >= 0 else ():
                    shape = (num_chains, num_draws, *values.shape[1:])
                    record = records.setdefault(name, np.empty(shape, values.dtype))
                    record[index, first : first + kept] = np.asarray(values)[:kept]
                progress.update(kept)
                yield

    in_threads(chain, num_chains, on_mesh)
    sites = {name: records.pop(name) for name in unconstrained.RECORDED if name in records}
    return Samples(sites, records, "nuts")


def _start_in_modes(starts: np.ndarray, problem: Problem, rng: np.random.Generator) -> None:
    """Move the chains' shared parameters to the modes that matter, since NUTS cannot cross.

    If there are two, the chains then disagree and say so. Where the modes cannot be sought, the
    third chain starts with clusters alike and a long memory, and the fourth the other way.
    """
    shared = starts[:, : -problem.counts.size]
    if obstacle(problem):
        for start, end, memory in zip(shared[2:], problem.spec.spread_ends, (2, -2), strict=False):
            start[:2], start[-1] = memory, end
        return
    modes = weighty_modes(Target(problem, len(starts)), rng)
    for start, mode in zip(shared, itertools.cycle(modes)):
        start[:] = mode.position + np.linalg.cholesky(mode.covariance) @ start


class _StandardisedDirichlet(Reparam):
    """Each cluster's p0 as Gammas, whose logarithms are shifted and scaled to about N(0, 1).

    Without this, clusters that are nearly alike make a funnel that NUTS cannot enter.
    """

    def __init__(self, counts: Array) -> None:
        # A rough guess at the data's worth is enough: any value leaves the posterior as it is.
        self.worth = jnp.where(counts > 0, 1 + counts / 8, 0)

    def __call__(self, name: str, fn: Any, obs: None) -> tuple[None, Array]:
        flat = dist.Normal().expand(fn.event_shape).to_event(1).mask(False)
        noise = numpyro.sample(f"{name}_noise", flat)
        prior = jnp.broadcast_to(self._unwrap(fn)[0].concentration, self.worth.shape)
        shape = prior + self.worth
        scale = jnp.sqrt(1 / shape + 1 / shape**2)
        log_gammas = jnp.log(shape) + scale * noise
        log_p0, log_sum = jax.nn.log_softmax(log_gammas), jax.nn.logsumexp(log_gammas, -1)
        log_prior = gammaln(prior.sum(-1)) + (prior * log_p0 - gammaln(prior)).sum(-1)
        log_sum_density = shape.sum(-1) * log_sum - jnp.exp(log_sum) - gammaln(shape.sum(-1))
        numpyro.factor(f"{name}_density", log_prior + log_sum_density + jnp.log(scale).sum(-1))
        return None, jnp.exp(log_p0)


def _prior(problem: Problem) -> Any:
    standardised = _StandardisedDirichlet(problem.counts)
    config: Any = {"p0": standardised} if problem.spec.has_dirichlet_clusters else {}
    with numpyro.handlers.reparam(config=config):
        return sample_urn(problem.spec, len(problem.counts))


def _evaluate(problem: Problem, position: Array) -> unconstrained.Evaluation:
    return unconstrained.evaluate(functools.partial(_prior, problem), position, problem.shares)


def _initialised(problem: Problem, key: Array, position: Array, warm_up: int) -> tuple[NUTS, Any]:
    @jax.jit
    def potential(position: Array) -> Array:
        urn, log_prior, _ = _evaluate(problem, position)
        return -log_prior - log_likelihood(problem.spec, urn, problem.packed)

    dense = len(position) <= _DENSE_DIMENSIONS
    kernel = NUTS(potential_fn=potential, dense_mass=dense, target_accept_prob=0.85)
    return kernel, kernel.init(key, warm_up, position, (), {})


@functools.partial(jax.jit, static_argnames="warm_up")
def _start(problem: Problem, seed: Array, position: Array, warm_up: int) -> Any:
    state = _initialised(problem, jax.random.key(seed), position, warm_up)[1]
    # Weak types would differ from those that a step returns, and compile `_advance` twice.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


@functools.partial(jax.jit, static_argnames="warm_up")
def _advance(problem: Problem, state: Any, warm_up: int) -> tuple[Any, dict[str, Array]]:
    kernel = _initialised(problem, state.rng_key, state.z, warm_up)[0]

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, _evaluate(problem, state.z).sites | {
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }

    return lax.scan(step, state, length=_BLOCK)
