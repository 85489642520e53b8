"""From the draws, lengths and inputs by step that a user gives, to checked `Inputs` in rows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpurn_jax._core.arguments import (
    as_floats,
    as_integers,
    check_codes,
    check_non_negative,
    common_batch,
    is_known,
    is_traced,
)
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.ragged import Ragged, in_rows
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters, parameters

# How many axes of each input belong to one path.
_RANKS = Inputs(codes=1, mask=1, p0=2, factors=2, reinforcement=1, retention=1)


def observed(
    urn: AnyUrn, draws: Any, lengths: Any, by_step: Inputs, check_values: bool = True
) -> tuple[Parameters, Inputs, tuple[int, ...], bool]:
    """Return the urn and the inputs in rows, their former leading axes, and if the codes are sound.

    Unless values are checked, a code may be out of range.
    """
    fields = parameters(urn)
    if isinstance(draws, Ragged):
        check_sequences(urn, draws, lengths)
        by_step = Inputs._make(
            _by_cluster(name, x, draws) for name, x in zip(Inputs._fields, by_step, strict=True)
        )
        draws, lengths = draws.padded, draws.lengths
    codes = as_integers("draws", draws, "has rows of unequal lengths: pad them and give lengths=")
    if codes.ndim == 0:
        raise ValueError("draws must have shape (..., steps), got a single code.")
    steps, batch = codes.shape[-1], common_batch("draws", codes.shape[:-1], urn.batch_shape)
    lengths = checked_lengths(lengths, steps)
    inputs = checked_inputs(fields, steps, lengths, by_step)
    batch = batch_shape(Inputs(p0=inputs.p0), batch)
    for name, shape in leading_axes(inputs):
        if common_batch(name, shape, batch) != batch:
            raise ValueError(f"{name} has the leading axes {shape}, but the draws have {batch}.")

    is_sound = is_known(codes, lengths)
    seen = (
        np.where(inputs.mask, codes, np.zeros((), codes.dtype))
        if is_sound and lengths is not None
        else codes
    )
    if check_values:
        check_codes("draws", seen if is_sound else np.empty(0, codes.dtype), urn.num_colours)
    elif is_sound:
        seen = np.asarray(seen)
        is_sound = seen.min(initial=0) >= 0 and int(seen.max(initial=0)) < urn.num_colours
    codes = jnp.broadcast_to(codes, (*batch, steps))
    if is_traced(lengths):
        # A length out of range counts as a code out of range.
        unfit = jnp.broadcast_to((lengths < 0) | (lengths > steps), batch)[..., None]
        codes = jnp.where(unfit, -1, codes.astype(jnp.promote_types(codes.dtype, jnp.int8)))
        inputs = inputs._replace(mask=jnp.broadcast_to(inputs.mask, codes.shape) | unfit)
    fields, inputs = flattened(fields, inputs._replace(codes=codes), batch)
    return fields, inputs, batch, bool(is_sound)


def check_sequences(urn: AnyUrn, data: Ragged, lengths: Any) -> None:
    if lengths is not None:
        raise ValueError("lengths is for an array of draws. Sequences have their own.")
    if urn.num_colours != data.num_colours:
        raise ValueError(
            f"The urn has {urn.num_colours} colours, but the data has {data.num_colours} "
            "categories. To include some never observed, list them in categories=."
        )


def checked_lengths(lengths: Any, steps: int) -> Any:
    if lengths is None:
        return None
    lengths = as_integers("lengths", lengths, "must be a regular array")
    if getattr(lengths.dtype, "kind", None) not in ("i", "u"):
        raise ValueError(f"lengths must hold integers, got dtype {lengths.dtype}.")
    if not is_known(lengths):
        return lengths.astype(int)
    lengths = np.asarray(lengths)
    if (unfit := (lengths < 0) | (lengths > steps)).any():
        raise ValueError(f"lengths must lie from 0 to the {steps} steps, got {lengths[unfit][0]}.")
    return lengths


def checked_inputs(urn: Parameters, steps: int, lengths: Any, by_step: Inputs) -> Inputs:
    """Return the mask and the inputs by step, each with its own leading axes.

    Whatever stands past a length is replaced, so that it may be NaN.
    """
    k, mask = urn.b0.shape[-1], None
    if lengths is not None:
        places = np.arange(steps, dtype=np.int32).reshape((1,) * lengths.ndim + (steps,))
        mask = lengths[..., None] > places

    def checked(name: str, own_shape: tuple[int, ...], what: str, filler: float) -> Array | None:
        if getattr(by_step, name) is None:
            return None
        values = as_floats(name, getattr(by_step, name))
        if values.shape[-len(own_shape) :] != own_shape:
            raise ValueError(
                f"{name} must have {what} for each of the {steps} steps, got shape {values.shape}."
            )
        if mask is not None:
            used = _used(name, mask, values.shape[: values.ndim - len(own_shape)])
            used = used if name != "p0" else used[..., None]
            values = (np if is_known(used, values) else jnp).where(used, values, filler)
        check_non_negative(name, values)
        values = values * jnp.where(values < 0, np.nan, 1) if is_traced(values) else values
        return jnp.asarray(_normalised(values) if name == "p0" else values, urn.b0.dtype)

    return Inputs(
        mask=mask,
        p0=checked("p0", (steps, k), f"a row of {k} frequencies", 1 / k),
        reinforcement=checked("reinforcement", (steps,), "a factor", 1),
        retention=checked("retention", (steps,), "a factor", 1),
    )


def batch_shape(inputs: Inputs, batch: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the leading axes of the inputs against `batch`."""
    for name, shape in leading_axes(inputs):
        batch = common_batch(name, shape, batch)
    return batch


def shape_to_draw(inputs: Inputs, shape: tuple[int, ...], is_fixed: bool) -> tuple[int, ...]:
    """Return the shape of the clusters. Unless their number is fixed, the inputs may give it."""
    for name, own in leading_axes(inputs):
        if not is_fixed and shape[-1] == 1 and own:
            shape = *shape[:-1], own[-1]
        pairs = zip(own[::-1], shape[::-1], strict=False)
        if len(own) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(f"{name} has the leading axes {own}, for {shape[-1]} clusters.")
    return shape


@jax.jit(static_argnums=2)
@with_auto_axes
def flattened(urn: Parameters, inputs: Inputs, batch: tuple[int, ...]) -> tuple[Parameters, Inputs]:
    """Flatten the batch to one axis. A shared field gets none, and a shared input one row."""

    def rows(x: Array, rank: int) -> Array:
        own = x.shape[x.ndim - rank :]
        return jnp.broadcast_to(x, (*batch, *own)).reshape(math.prod(batch), *own)

    return urn.each(lambda x, rank: x if x.ndim == rank else rows(x, rank)), Inputs._make(
        None if x is None else x[None] if x.ndim == rank else rows(x, rank)
        for x, rank in zip(inputs, _RANKS, strict=True)
    )


def leading_axes(inputs: Inputs) -> list[tuple[str, tuple[int, ...]]]:
    return [
        ("lengths" if name == "mask" else name, x.shape[: x.ndim - rank])
        for name, x, rank in zip(Inputs._fields, inputs, _RANKS, strict=True)
        if x is not None
    ]


def _used(name: str, mask: Any, leading: tuple[int, ...]) -> Any:
    """Return at which steps an input with these leading axes is read by any path."""
    batch = common_batch(name, leading, mask.shape[:-1])
    mask = mask.reshape((1,) * (len(batch) + 1 - mask.ndim) + mask.shape)
    spare = len(batch) - len(leading)
    shared = tuple(i for i, size in enumerate((1,) * spare + leading) if size == 1)
    return mask.any(shared, keepdims=True)[(0,) * spare]


def _normalised(p0: Any) -> Any:
    sums = p0.sum(-1, keepdims=True)
    if is_known(sums) and (off := abs(np.asarray(sums) - 1) > 0.01).any():
        raise ValueError(
            f"Each row of p0 must sum to 1, but one sums to {np.asarray(sums)[off][0]:g}."
        )
    return p0 / sums


def _by_cluster(name: str, values: Any, data: Ragged) -> Any:
    """Give an input that has a value for each of the data's codes a row for each cluster."""
    if values is None:
        return None
    values, count = as_floats(name, values), len(data.codes)
    if values.ndim == getattr(_RANKS, name) and len(values) == count:
        return values[in_rows(data, np.arange(count))]
    return values
