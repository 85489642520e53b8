"""Uniform numbers addressed by cluster and step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def streams_of(keys: Array) -> tuple[Array, Array]:
    """Return two words for each key, of whatever kind the keys are."""
    words = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys)
    return words[:, 0], words[:, 1]


def uniforms_at(streams: tuple[Array, Array], steps: Array, dtype: Any) -> Array:
    """Return numbers in (0, 1), shape (steps, clusters), alike in either precision."""
    bits = threefry(streams[0][None], streams[1][None], steps.astype(jnp.uint32)[:, None])
    spare = 9 if dtype == jnp.float32 else 1
    return ((bits >> spare).astype(jnp.int32).astype(dtype) + 0.5) * 2.0 ** (spare - 32)


def threefry(key0: Array, key1: Array, counter: Array) -> Array:
    """Return the first word of Threefry-2x32 (Salmon et al., 2011) at (counter, 0).

    This is JAX's default generator, bit for bit. On a CPU JAX runs its rounds as a loop over
    arrays, which takes longer than the rest of the sampler. Unrolled, they fuse into one pass.
    """
    keys = key0, key1, key0 ^ key1 ^ np.uint32(_PARITY)
    left, right = counter + key0, key1
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + np.uint32(group)
    return left
