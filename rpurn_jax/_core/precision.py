"""Computing in float64 between arguments and results that are float32, whatever JAX's setting.

A gradient of the likelihood is the small difference of two long sums. With beta near 1, a bias of
a fraction of one float32 rounding in either is enough to spoil it.

`jax.enable_x64` around a function does not suffice: JAX differentiates, batches and lowers the
function later, outside that context. So the function is hidden in a primitive, each of whose rules
enters the context for itself. The primitive can also hold a second function for a GPU,
which unlike a branch of `lax.platform_dependent` is traced only if it is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from rpurn_jax._core.arguments import check_flag

# JAX traces a function afresh when this changes.
_float32_only = jax.make_user_context(False)


def float32_only(enabled: bool = True) -> AbstractContextManager:
    """Return a context in which the likelihood of a float32 urn is computed in float32.

    It is for devices that lack float64, or are slow at it. It covers `log_likelihood`,
    `RescaledPolya`, `model`, `sensitivity` and `expectation`, which then take the plain scan.
    Gradients lose digits as beta nears 1: the manual's page on performance has the errors. The
    context holds for its own thread, and has no effect while `jax_enable_x64` is set.

    Args:
        enabled: False restores the default within such a context.

    Returns:
        A context manager, for a `with` statement.

    Example:
        >>> with rp.float32_only():
        ...     print(f"{rp.log_likelihood(rp.Urn(1, 0.5, [1, 1]), [0, 0]):.4f}")
        -1.0986
    """
    check_flag("enabled", enabled)
    return _float32_only(bool(enabled))


def stays_in_float32() -> bool:
    return _float32_only.value and not jax.enable_x64.value


def in_float64(
    function: Callable[..., Any], *arguments: Any, off_cpu: Callable[..., Any] | None = None
) -> Any:
    """Return `function(*arguments)`, computed in float64, in the precision of the arguments.

    The function must return only floats, and close over no traced value. Call this under `jit`,
    since it traces the function each time. `off_cpu` takes its place on any other platform.
    """

    def converted(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *x: jax.tree.map(_narrowed, function(*jax.tree.map(_widened, x)))

    if stays_in_float32():
        return function(*arguments)
    if _is_float32(arguments):
        return _call(converted, function, off_cpu, *arguments)
    return _call(lambda f: f, function, off_cpu, *arguments) if off_cpu else function(*arguments)


def scalar_in_float64(function: Callable[..., Array], floats: Any, data: Any) -> Array:
    """As `in_float64`, for a scalar. Its gradient in `floats` then takes one pass, not two."""
    if stays_in_float32() or not _is_float32(floats):
        return function(floats, data)
    scalar = jax.custom_jvp(lambda floats, data: in_float64(function, floats, data))

    @scalar.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, gradient = in_float64(jax.value_and_grad(function), *primals)
        return value, inner_product(gradient, tangents[0])

    return scalar(floats, data)


def inner_product(gradient: Any, change: Any) -> Array:
    products = jax.tree.map(lambda x, y: (x * y).sum(), gradient, change)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


def _is_float32(tree: Any) -> bool:
    return all(x.dtype != jnp.float64 for x in jax.tree.leaves(tree))


def _widened(x: Array) -> Array:
    return x.astype(jnp.float64) if x.dtype == jnp.float32 else x


def _narrowed(x: Array) -> Array:
    # A slope that became infinite would spoil the others, by its product with a change of 0.
    largest = float(jnp.finfo(jnp.float32).max)
    return jnp.where(jnp.isinf(x), x, jnp.clip(x, -largest, largest)).astype(jnp.float32)


def _call(
    transform: Callable, function: Callable, off_cpu: Callable | None, *arguments: Any
) -> Any:
    """Apply one transformation to both functions, and bind the primitive."""
    leaves, structure = jax.tree.flatten(arguments)
    with jax.enable_x64(True):
        jaxpr, shapes = jax.make_jaxpr(transform(function), return_shape=True)(*arguments)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(transform(off_cpu)(*jax.tree.unflatten(structure, leaves)))

    results = _primitive.bind(*leaves, jaxpr=jaxpr, off_cpu=off_cpu and flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*arguments: Array, jaxpr: Any, off_cpu: Any) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*arguments)


def _lower(on_cpu: bool, context: Any, *arguments: Any, jaxpr: Any, off_cpu: Any) -> Any:
    function = jaxpr_as_fun(jaxpr) if on_cpu or off_cpu is None else off_cpu
    with jax.enable_x64(True):
        return mlir.lower_fun(function, multiple_results=True)(context, *arguments)


def _batch(_: Any, arguments: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple:
    if all(axis is None for axis in axes):
        results = _primitive.bind(*arguments, **params)
        return results, [None] * len(results)
    results = _transformed(lambda f: jax.vmap(f, tuple(axes)), *arguments, **params)
    return results, [0] * len(results)


def _jvp(arguments: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple:
    def push(function: Callable, fixed: dict, changes: dict) -> list[Array]:
        point = {i: fixed[i] for i in changes}
        return jax.jvp(_with_fixed(function, fixed), (point,), (changes,))[1]

    changes = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    results = _primitive.bind(*arguments, **params)
    fixed = dict(enumerate(arguments))
    return results, _transformed(lambda f: functools.partial(push, f), fixed, changes, **params)


def _transpose(cotangents: Sequence[Any], *arguments: Any, **params: Any) -> list[Array | None]:
    linear = {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}

    def pull(function: Callable, fixed: dict, cotangents: list[Array]) -> dict[int, Array]:
        zeros = {i: ad.zeros_like_aval(aval) for i, aval in linear.items()}
        return jax.vjp(_with_fixed(function, fixed), zeros)[1](cotangents)[0]

    fixed = {i: x for i, x in enumerate(arguments) if i not in linear}
    cotangents = [ad.instantiate_zeros(x) for x in cotangents]
    pulled = _transformed(lambda f: functools.partial(pull, f), fixed, cotangents, **params)
    return [pulled.get(i) for i in range(len(arguments))]


def _transformed(transform: Callable, *arguments: Any, jaxpr: Any, off_cpu: Any) -> Any:
    return _call(transform, jaxpr_as_fun(jaxpr), off_cpu, *arguments)


def _with_fixed(function: Callable, fixed: dict[int, Array]) -> Callable[[dict], list[Array]]:
    """Return a function of some of the arguments, given by position."""
    return lambda free: function(*(x for _, x in sorted((fixed | free).items())))


_primitive = Primitive("in_float64")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, jaxpr, off_cpu: jaxpr.out_avals)
mlir.register_lowering(_primitive, functools.partial(_lower, False))
mlir.register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
