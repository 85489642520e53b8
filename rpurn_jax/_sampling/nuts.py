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
from rpurn_jax._sampling.diagnostics import r_hat_and_ess_bulk
from rpurn_jax._sampling.modes import find_modes
from rpurn_jax._sampling.threads import in_threads, mapped
from rpurn_jax._warnings import ConvergenceWarning

_BLOCK, _THINNINGS = 25, (2, 4, 8)
_DENSE_DIMENSIONS, _FURTHEST_START = 32, 5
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
    # A diagonal mass matrix has less to learn than a dense one.
    longest = 1000 if density.dimension <= _DENSE_DIMENSIONS else 500
    warm_up = _BLOCK * (min(max(num_draws, 300), longest) // _BLOCK)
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

    def chain(start: int, thinning: int, index: int) -> Iterator[None]:
        """Go on from the step `start`, and keep every so-many-th."""
        length = _steps_a_call(density)
        for first in range(start, thinning * num_draws, length):
            states[index], blocks = jax.block_until_ready(_advance(density, states[index], warm_up))
            steps = np.arange(first, min(first + length, thinning * num_draws))
            kept = np.flatnonzero(steps % thinning == 0)
            for records, block in zip((values, statistics), blocks, strict=True):
                for name, x in block.items() if first >= 0 else ():
                    empty = np.empty((num_chains, num_draws, *x.shape[1:]), x.dtype)
                    record = records.setdefault(name, empty)
                    record[index, steps[kept] // thinning] = np.array(x)[kept]
            progress.update(len(steps))
            yield

    # Compiled here, or each thread would compile it.
    _advance.lower(density, states[0], warm_up).compile()
    if density.hints.has_funnels:
        restarted = functools.partial(_restarted, density, warm_up)
        states[:] = mapped(restarted, list(zip(seeds, states, strict=True)), density.on_mesh)
    in_threads(functools.partial(chain, -warm_up, 1), num_chains, density.on_mesh)
    for thinning in _THINNINGS if density.hints.has_funnels else ():
        if _mixed_well(values, settings.max_r_hat):
            break
        # Every other draw so far is kept, and the chains go as far again.
        for record in (*values.values(), *statistics.values()):
            record[:, : -(-num_draws // 2)] = record[:, ::2]
        progress.begin("NUTS, further", num_chains * (done := num_draws * thinning // 2))
        in_threads(functools.partial(chain, done, thinning), num_chains, density.on_mesh)
    missed = ConvergenceWarning(
        f"The posterior has {num_modes} modes, and NUTS cannot cross between them, so with fewer "
        "chains than that it leaves some out. Use sampler='laplace', or more chains."
    )
    return Samples(values, statistics, (missed,) if num_modes > num_chains else ())


def _steps_a_call(density: LogDensity) -> int:
    """Keep calls short where trajectories are long, and long where a call costs more than a step.

    Under JAX 0.12.2, memory grows until a call returns: by gigabytes over 25 long ones.
    """
    return _BLOCK if density.dimension <= _DENSE_DIMENSIONS else _BLOCK // 5


def _restarted(density: LogDensity, warm_up: int, chain: tuple[Any, Any]) -> Any:
    """Take a block of steps from a seed's state, and start afresh near where they end.

    The fall from a random start can throw a parameter so far that rounding traps it there.
    """
    state = chain[1]
    for _ in range(_BLOCK // _steps_a_call(density)):
        state = _advance(density, state, warm_up)[0]
    position = np.array(state.z)
    single = density.indices(*(name for name, size in density.sizes if size == 1))
    position[single] = position[single].clip(-_FURTHEST_START, _FURTHEST_START)
    return _start(density, chain[0] + 1, position, warm_up)


def _mixed_well(values: dict[str, np.ndarray], max_r_hat: float) -> bool:
    """Judge by the single numbers that all clusters share."""
    draws = np.stack([x for x in values.values() if x.ndim == 2 and np.ptp(x)], -1)
    r_hat, ess = r_hat_and_ess_bulk(draws)
    return bool(ess.min() >= draws[..., 0].size / 10 and r_hat.max() <= max(max_r_hat, 1.01))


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
    rate = 0.93 if density.hints.has_funnels else 0.85
    kernel = infer.NUTS(potential_fn=potential, dense_mass=dense, target_accept_prob=rate)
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

    return lax.scan(step, state, length=_steps_a_call(density))
