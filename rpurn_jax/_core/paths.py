"""The likelihood of paths in an array, which may be traced, by the route that is chosen for it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from rpurn_jax._core import forward, packed, step
from rpurn_jax._core.arguments import (
    are_surely_colours,
    checked_draws,
    common_batch,
    is_colour,
    p0_by_step,
)
from rpurn_jax._core.devices import (
    check_mesh,
    over_clusters,
)
from rpurn_jax._core.precision import in_float64, scalar_in_float64
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.routes import Route, Task, choose_route, is_surely_in_range
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters, parameters


def path_log_likelihoods(
    urn: AnyUrn, draws: Any, p0: Any = None, mesh: Mesh | None = None, check_values: bool = True
) -> Array:
    """Return each path's log-likelihood, over the leading axes of all three.

    Unless values are checked, a code out of range gives -inf.
    """
    fields, inputs, batch_shape = as_rows(urn, draws, p0, check_values)
    check_mesh(mesh)
    task = Task(
        in_range=p0 is None and is_surely_in_range(urn),
        valid_codes=are_surely_colours(draws, urn.num_colours),
    )
    return by_row_on(mesh if batch_shape else None, fields, inputs, task).reshape(batch_shape)


def by_row_on(mesh: Mesh | None, urn: Parameters, inputs: Inputs, task: Task) -> Array:
    if mesh is not None:
        urn, inputs = urn.broadcast_to(inputs.codes.shape[:1]), inputs.with_rows(len(inputs.codes))
    return over_clusters(functools.partial(by_row, task=task), mesh, urn, inputs)


@functools.partial(jax.jit, static_argnames="task")
def by_row(urn: Parameters, inputs: Inputs, task: Task = Task()) -> Array:  # noqa: B008 (immutable)
    """Return the log-likelihood of each row of codes, or its terms.

    Each of the urn's fields is shared or has a row for each path. Each input has such rows, or one.
    """
    # If the data are a constant, the compiler would take seconds to rearrange them itself.
    codes, mask = lax.optimization_barrier((inputs.codes, inputs.mask))
    inputs = inputs._replace(codes=codes, mask=mask)
    task = task._replace(inputs=inputs.given, num_colours=urn.b0.shape[-1])
    # A sum can leave the choice of platform until it is lowered.
    route = choose_route(task if task.by_step else task._replace(platform="cpu"))
    if route == "forward":
        values = _forward(task, urn, inputs)
    else:
        values = over_rows(functools.partial(_by_autodiff, route, task.by_step), urn, inputs)
    if task.valid_codes:
        return values
    known = is_colour(inputs.codes, task.num_colours)
    known = known if inputs.mask is None else known | ~inputs.mask
    return jnp.where(known if task.by_step else known.all(1), values, -jnp.inf)


def _by_autodiff(route: Route, by_step: bool, urn: Parameters, inputs: Inputs) -> Array:
    def terms(floats: tuple[Parameters, Inputs], whole: Inputs) -> Array:
        urn, inputs = floats[0], floats[1]._replace(codes=whole.codes, mask=whole.mask)
        if route == "scan":
            return step.log_terms(urn, inputs)
        return packed.path_log_terms(urn, *_codes_and_shares(inputs, len(urn.b0)))

    arguments = (urn, inputs._replace(codes=None, mask=None)), Inputs(inputs.codes, inputs.mask)
    if by_step:
        return in_float64(terms, *arguments)
    return scalar_in_float64(lambda *x: terms(*x).sum(), *arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward(task: Task, urn: Parameters, inputs: Inputs) -> Array:
    return _values_and_slopes(task, urn, inputs, with_slopes=False)[0].T


def _forward_jvp(task: Task, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    urn, inputs = primals
    change, moved = jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, tangents)
    values, (slopes, by_share) = _values_and_slopes(task, urn, inputs, with_slopes=True)

    def by_step(p0: Array | None) -> tuple[Array, Any]:
        return _codes_and_shares(inputs._replace(p0=p0), task.num_colours)

    codes = by_step(None)[0] if task.by_step else None
    total = jnp.zeros_like(values) + forward.tangent(slopes, _paths_last(change, 1), codes)
    if moved.p0 is not None:
        terms = by_share * jax.jvp(by_step, (inputs.p0,), (moved.p0,))[1][1]
        total += terms if task.by_step else terms.sum(0)
    return values.T, total.T


_forward.defjvp(_forward_jvp, symbolic_zeros=True)


def _values_and_slopes(task: Task, urn: Parameters, inputs: Inputs, with_slopes: bool) -> tuple:
    """Run `forward`, or on a GPU give the same from `packed`, in logarithmic depth."""

    def arguments(urn: Parameters, inputs: Inputs) -> tuple:
        return _paths_last(urn, len(inputs.codes)), *_codes_and_shares(inputs, task.num_colours)

    def on_cpu(*given: Any) -> tuple:
        fields, codes, shares = arguments(*given)
        return forward.log_likelihoods(
            fields, codes, shares, task.by_step, with_slopes, task.in_range
        )

    def total(*path: Any) -> Array:
        return packed.path_log_terms(*path).sum()

    def off_cpu(*given: Any) -> tuple:
        each = jax.value_and_grad(total, (0, 2)) if with_slopes else lambda *x: (total(*x), None)
        return jax.vmap(each, -1, -1)(*arguments(*given))

    has_other = not task.by_step and choose_route(task._replace(platform="gpu")) == "packed"
    return in_float64(on_cpu, urn, inputs, off_cpu=off_cpu if has_other else None)


def _paths_last(urn: Parameters, paths: int) -> Parameters:
    """Move each field's rows to its last axis. One that is shared gets so many."""
    return urn.each(
        lambda x, rank: jnp.moveaxis(x if x.ndim > rank else lax.broadcast(x, (paths,)), 0, -1)
    )


def _codes_and_shares(inputs: Inputs, k: int) -> tuple[Array, Any]:
    """Return the codes, with k for what is no draw, and the drawn colour's share of |b0|.

    Both have the steps first.
    """
    is_draw = is_colour(inputs.codes, k) & (True if inputs.mask is None else inputs.mask)
    codes = jnp.where(is_draw, inputs.codes.astype(code_dtype(k + 1)), k).T
    if inputs.p0 is None:
        return codes, None
    # Rows that were rounded to float32 miss 1 by enough to bias a long path's gradient.
    p0 = inputs.p0 / inputs.p0.sum(-1, keepdims=True)
    return codes, jnp.where(codes < k, forward.of_drawn(p0.T, codes), 1)


def as_rows(
    urn: AnyUrn, draws: Any, p0: Any, check_values: bool = True
) -> tuple[Parameters, Inputs, tuple[int, ...]]:
    """Check the arguments, and flatten their leading axes to one. Return those axes too."""
    fields = parameters(urn)
    draws = checked_draws(draws, urn.num_colours if check_values else None, urn.batch_shape)
    *batch, steps = draws.shape
    if (p0 := p0_by_step(p0, steps, urn.num_colours, fields.b0.dtype)) is not None:
        batch = list(common_batch("p0", p0.shape[:-2], tuple(batch)))

    def rows(x: Array, rank: int) -> Array:
        own = x.shape[x.ndim - rank :]
        return jnp.broadcast_to(x, (*batch, *own)).reshape(math.prod(batch), *own)

    fields = fields.each(lambda x, rank: x if x.ndim == rank else rows(x, rank))
    p0 = None if p0 is None else p0[None] if p0.ndim == 2 else rows(p0, 2)
    return fields, Inputs(rows(draws, 1), p0=p0), tuple(batch)


def over_rows(function: Callable[..., Array], urn: Parameters, inputs: Inputs) -> Array:
    # What the paths share stays unbatched, so that its totals are computed once.
    axes = urn.each(lambda x, rank: 0 if x.ndim > rank else None), 0
    return jax.vmap(function, axes)(urn, inputs.with_rows(len(inputs.codes)))
