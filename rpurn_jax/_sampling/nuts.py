"""NumPyro's NUTS, driven so that densities of one shape compile once."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import infer

from rpurn_jax._core.randomness import seeded_key
from rpurn_jax._progress import Progress
from rpurn_jax._sampling.density import (
    ClusterNoise,
    Evaluator,
    LogDensity,
    NoStart,
    Samples,
    Settings,
)
from rpurn_jax._sampling.modes import find_modes
from rpurn_jax._sampling.threads import in_threads
from rpurn_jax._warnings import ConvergenceWarning

_BLOCK = 25
_DENSE_DIMENSIONS = 32
# Further out the kinetic energy can overflow to -inf. NUTS then accepts the point, and stays there.
_LARGEST_POTENTIAL = 1e100


def sample(
    density: LogDensity,
    settings: Settings,
    progress: Progress,
    guide: tuple[LogDensity, ClusterNoise | None] | None = None,
) -> Samples:
    """Return draws from the density.

    NUTS cannot cross between modes, so its chains start in each, and disagree if that matters.
    The modes are sought in the `guide`, which is the same posterior in only some of the blocks.
    """
    seed, num_chains, num_draws, *_ = settings
    warm_up = _BLOCK * (min(max(num_draws, 300), 1000) // _BLOCK)
    rng = np.random.default_rng(seed)
    starts = rng.uniform(-1, 1, (num_chains, density.dimension))
    seeds = rng.integers(2**31, size=num_chains)
    num_modes = start_in_modes(starts, density, guide, rng)
    progress.begin("NUTS", num_chains * (warm_up + num_draws))
    states = [_start(density, *x, warm_up) for x in zip(seeds, starts, strict=True)]
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise NoStart
    values: dict[str, np.ndarray] = {}
    statistics: dict[str, np.ndarray] = {}

    def chain(index: int) -> Iterator[None]:
        state = states[index]
        for first in range(-warm_up, num_draws, _BLOCK):
            state, blocks = jax.block_until_ready(_advance(density, state, warm_up))
            kept = min(_BLOCK, num_draws - first)
            for records, block in zip((values, statistics), blocks, strict=True):
                for name, x in block.items() if first >= 0 else ():
                    empty = np.empty((num_chains, num_draws, *x.shape[1:]), x.dtype)
                    record = records.setdefault(name, empty)
                    record[index, first : first + kept] = np.array(x)[:kept]
            progress.update(kept)
            yield

    # Compiled here, or each thread would compile it.
    _advance.lower(density, states[0], warm_up).compile()
    in_threads(chain, num_chains, density.on_mesh)
    missed = ConvergenceWarning(
        f"The posterior has {num_modes} modes, and NUTS cannot cross between them, so with fewer "
        "chains than that it leaves some out. Use sampler='laplace', or more chains."
    )
    return Samples(values, statistics, (missed,) if num_modes > num_chains else ())


def start_in_modes(
    starts: np.ndarray,
    density: LogDensity,
    guide: tuple[LogDensity, ClusterNoise | None] | None,
    rng: np.random.Generator,
) -> int:
    """Move random starts to the guide's modes, and return how many there are.

    With no guide, the third chain and those after it take the density's initial values.
    """
    if guide is None:
        for start, values in zip(starts[2:], density.hints.initial_values, strict=False):
            start[:] = density.moved(start, dict(values))
        return 1
    modes, blocks = find_modes(Evaluator(*guide, len(starts)), rng), density.blocks
    for start, mode in zip(starts, itertools.cycle(modes)):
        offset = np.concatenate([start[blocks[name]] for name in guide[0].blocks])
        near = mode.position + np.linalg.cholesky(mode.covariance) @ offset
        start[:] = density.moved(start, guide[0].split(near))
    return len(modes)


def _initialised(density: LogDensity, key: Array, position: Array, warm_up: int) -> tuple[Any, Any]:
    @jax.jit
    def potential(position: Array) -> Array:
        log_density = density(position).shared
        return jnp.where(abs(log_density) < _LARGEST_POTENTIAL, -log_density, jnp.inf)

    dense = len(position) <= _DENSE_DIMENSIONS
    kernel = infer.NUTS(potential_fn=potential, dense_mass=dense, target_accept_prob=0.85)
    return kernel, kernel.init(key, warm_up, position, (), {})


@functools.partial(jax.jit, static_argnames="warm_up")
def _start(density: LogDensity, seed: Array, position: Array, warm_up: int) -> Any:
    state = _initialised(density, seeded_key(seed), position, warm_up)[1]
    # Weak types would differ from those that a step returns, and compile `_advance` twice.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


@functools.partial(jax.jit, static_argnames="warm_up")
def _advance(density: LogDensity, state: Any, warm_up: int) -> tuple[Any, tuple[dict, dict]]:
    kernel = _initialised(density, state.rng_key, state.z, warm_up)[0]

    def step(state: Any, _: None) -> tuple[Any, tuple[dict, dict]]:
        state = kernel.sample(state, (), {})
        statistics = {
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return state, (density(state.z).values, statistics)

    return lax.scan(step, state, length=_BLOCK)
