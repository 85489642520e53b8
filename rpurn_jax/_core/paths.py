"""The likelihood of paths in an array, which may be traced, by the route that is chosen for it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from rpurn_jax._core import adjoint, forward, loops, packed, step
from rpurn_jax._core.arguments import is_colour
from rpurn_jax._core.devices import check_mesh, over_clusters, with_auto_axes
from rpurn_jax._core.forward import Steps
from rpurn_jax._core.inputs import observed
from rpurn_jax._core.precision import in_float64, scalar_in_float64
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.routes import Route, Task, choose_route, is_surely_in_range
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters


def path_log_likelihoods(
    urn: AnyUrn,
    draws: Any,
    lengths: Any,
    by_step: Inputs,
    mesh: Mesh | None = None,
    check_values: bool = True,
) -> Array:
    """Return each path's log-likelihood, over the leading axes of all the arguments.

    Unless values are checked, a code out of range gives -inf.
    """
    fields, inputs, batch_shape, valid_codes = observed(urn, draws, lengths, by_step, check_values)
    check_mesh(mesh)
    task = Task(in_range=not by_step.given and is_surely_in_range(urn), valid_codes=valid_codes)
    return by_row_on(mesh if batch_shape else None, fields, inputs, task).reshape(batch_shape)


@functools.partial(jax.jit, static_argnames=("mesh", "task"))
@with_auto_axes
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
    arguments = urn, inputs._replace(codes=codes, mask=mask)
    urn, inputs = loops.varying_like(arguments, arguments)
    task = task._replace(inputs=inputs.given, num_colours=urn.b0.shape[-1])
    # A sum can leave the choice of platform until it is lowered.
    route = choose_route(task if task.by_step else task._replace(platform="cpu"))
    if route in ("forward", "adjoint"):
        values = _with_own_slopes(route, task, urn, inputs)
    else:
        values = over_rows(functools.partial(_by_autodiff, route, task.by_step), urn, inputs)
    if task.valid_codes:
        return values
    unknown = inputs.unknown(task.num_colours)
    return jnp.where(unknown if task.by_step else unknown.any(1), -jnp.inf, values)


def _by_autodiff(route: Route, by_step: bool, urn: Parameters, inputs: Inputs) -> Array:
    def terms(floats: tuple[Parameters, Inputs], whole: Inputs) -> Array:
        urn, inputs = floats[0], floats[1]._replace(codes=whole.codes, mask=whole.mask)
        if route == "scan":
            return step.log_terms(urn, inputs)
        return packed.path_log_terms(urn, *_steps(inputs, len(urn.b0))[:2])

    arguments = (urn, inputs._replace(codes=None, mask=None)), Inputs(inputs.codes, inputs.mask)
    if by_step:
        return in_float64(terms, *arguments)
    return scalar_in_float64(lambda *x: terms(*x).sum(), *arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_own_slopes(route: Route, task: Task, urn: Parameters, inputs: Inputs) -> Array:
    return _values_and_slopes(route, task, urn, inputs, moved=None)[0].T


def _with_own_slopes_jvp(route: Route, task: Task, primals: tuple, tangents: tuple) -> tuple:
    (urn, inputs), k = primals, task.num_colours
    change, by_step = jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, tangents)
    free = {name: getattr(inputs, name) for name in by_step.given}
    moved = frozenset("shares" if name == "p0" else name for name in free)
    values, (slopes, slopes_by_step) = _values_and_slopes(route, task, urn, inputs, moved)

    codes = _steps(inputs, k).codes if task.by_step else None
    total = jnp.zeros_like(values) + forward.tangent(slopes, _paths_last(change, 1), codes)
    changes = {name: getattr(by_step, name) for name in free}
    steps = jax.jvp(lambda free: _steps(inputs._replace(**free), k), (free,), (changes,))[1]
    for name in sorted(moved):
        terms = getattr(slopes_by_step, name) * getattr(steps, name)
        total += terms if task.by_step else terms.sum(0)
    return values.T, total.T


_with_own_slopes.defjvp(_with_own_slopes_jvp, symbolic_zeros=True)


def _values_and_slopes(
    route: Route, task: Task, urn: Parameters, inputs: Inputs, moved: frozenset[str] | None
) -> tuple:
    """Run the route, with slopes in the urn and in the `Steps` `moved`, unless that is None.

    On a GPU, `packed` gives the results of `forward` in logarithmic depth.
    """
    given_dtype = urn.b0.dtype

    def arguments(urn: Parameters, inputs: Inputs) -> tuple[Parameters, Steps]:
        # The factors are widened a step at a time, which for float32 halves their memory.
        factors = jax.tree.map(
            lambda x: x.astype(given_dtype), (inputs.reinforcement, inputs.retention)
        )
        inputs = inputs._replace(reinforcement=factors[0], retention=factors[1])
        return _paths_last(urn, len(inputs.codes)), _steps(inputs, task.num_colours)

    def on_cpu(*given: Any) -> tuple:
        options = task.by_step, moved is not None, task.in_range
        run = functools.partial(forward.log_likelihoods, *options)
        run = run if route == "forward" else functools.partial(adjoint.log_likelihoods, moved)
        return forward.with_vmap_as_paths(run)(*arguments(*given))

    def total(urn: Parameters, steps: Steps) -> Array:
        return packed.path_log_terms(urn, steps.codes, steps.shares).sum()

    def off_cpu(*given: Any) -> tuple:
        def each(urn: Parameters, steps: Steps) -> tuple:
            if moved is None:
                return total(urn, steps), None
            value, slopes = jax.value_and_grad(total, (0, 1), allow_int=True)(urn, steps)
            return value, (slopes[0], Steps(shares=slopes[1].shares))

        return jax.vmap(each, -1, -1)(*arguments(*given))

    has_other = not task.by_step and choose_route(task._replace(platform="gpu")) == "packed"
    return in_float64(on_cpu, urn, inputs, off_cpu=off_cpu if has_other else None)


def _paths_last(urn: Parameters, paths: int) -> Parameters:
    """Move each field's rows to its last axis. One that is shared gets so many."""
    return urn.each(
        lambda x, rank: jnp.moveaxis(x if x.ndim > rank else lax.broadcast(x, (paths,)), 0, -1)
    )


def _steps(inputs: Inputs, k: int) -> Steps:
    """Return the inputs with the steps first."""
    is_draw = is_colour(inputs.codes, k) & (True if inputs.mask is None else inputs.mask)
    codes = jnp.where(is_draw, inputs.codes.astype(code_dtype(k + 1)), k).T
    steps = Steps(
        codes, None, *jax.tree.map(jnp.transpose, (inputs.reinforcement, inputs.retention))
    )
    if inputs.p0 is None:
        return steps
    # Rows that were rounded to float32 miss 1 by enough to bias a long path's gradient.
    p0 = inputs.p0 / inputs.p0.sum(-1, keepdims=True)
    return steps._replace(shares=jnp.where(codes < k, forward.of_drawn(p0.T, codes), 1))


def over_rows(function: Callable[..., Array], urn: Parameters, inputs: Inputs) -> Array:
    # What the paths share stays unbatched, so that its totals are computed once.
    axes = urn.each(lambda x, rank: 0 if x.ndim > rank else None), 0
    return jax.vmap(function, axes)(urn, inputs.with_rows(len(inputs.codes)))
