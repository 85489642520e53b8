"""Keys addressed by cluster, and uniform numbers addressed by cluster and step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpurn_jax._errors import ArgumentTypeError

_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def seeded_key(seed: int | Array) -> Array:
    return jax.random.key(seed, impl=_THREEFRY)


def threefry_key(key: Array) -> Array:
    """Return one key of any kind as a Threefry key. A Threefry key stays as it is.

    The draws of other kinds, such as "rbg", change under `vmap` and with the devices.
    """
    try:
        words = jax.random.key_data(key) if isinstance(key, Array | np.ndarray) else None
    except TypeError:
        words = None
    if words is None or words.ndim != 1:
        got = f"shape {np.shape(key)}" if words is not None else type(key).__name__
        raise ArgumentTypeError(f"key must be one key, such as jax.random.key(0), got {got}.")
    if len(words) == 2:
        return jax.random.wrap_key_data(words, impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, words, seeded_key(0))


def cluster_keys(key: Array, count: int, first: int | Array = 0) -> Array:
    """Return a key for each cluster that depends on its number alone, not on `count`."""
    numbers = jnp.arange(count, dtype=jnp.uint32) + jnp.asarray(first, jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(threefry_key(key), numbers)


def batch_keys(key: Array, shape: tuple[int, ...]) -> Array:
    """Return a flat array of keys for a batch, each of which depends on its own indices alone."""
    keys = cluster_keys(key, shape[0])
    for size in shape[1:]:
        keys = jax.vmap(functools.partial(cluster_keys, count=size))(keys).ravel()
    return keys


def streams_of(keys: Array) -> tuple[Array, Array]:
    """Return two words for each key."""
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
