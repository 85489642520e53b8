"""Computing in float64 between arguments and results that are float32, whatever JAX's setting.

A gradient of the likelihood is the small difference of two long sums. With beta near 1, a bias of
a fraction of one float32 rounding in either is enough to spoil it.

`jax.enable_x64` around a function does not suffice: JAX differentiates, batches and lowers the
function later, outside that context. So the function is hidden in a primitive, each of whose rules
enters the context for itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, computed in float64, in the precision of the arguments.

    The function must return only floats, and close over no traced value. Call this under `jit`,
    since it traces the function each time.
    """
    if not _is_float32(arguments):
        return function(*arguments)

    def converted(*arguments: Any) -> Any:
        return jax.tree.map(_narrowed, function(*jax.tree.map(_widened, arguments)))

    return _call(converted, *arguments)


def scalar_in_float64(function: Callable[..., Array], floats: Any, data: Any) -> Array:
    """As `in_float64`, for a scalar. Its gradient in `floats` then takes one pass, not two."""
    if not _is_float32(floats):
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


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _primitive.bind(*jax.tree.leaves(arguments), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*arguments: Array, jaxpr: Any) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*arguments)


def _lower(context: Any, *arguments: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(context, *arguments)


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], jaxpr: Any) -> tuple:
    results = _call(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *arguments)
    return results, [0] * len(results)


def _with_fixed(jaxpr: Any, fixed: dict[int, Array]) -> Callable[[dict[int, Array]], list[Array]]:
    """Return the jaxpr as a function of some of its arguments, given by position."""
    return lambda free: jaxpr_as_fun(jaxpr)(*(x for _, x in sorted((fixed | free).items())))


def _jvp(arguments: Sequence[Array], tangents: Sequence[Any], jaxpr: Any) -> tuple:
    def push(fixed: dict, changes: dict) -> list[Array]:
        return jax.jvp(_with_fixed(jaxpr, fixed), ({i: fixed[i] for i in changes},), (changes,))[1]

    changes = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    results = _primitive.bind(*arguments, jaxpr=jaxpr)
    return results, _call(push, dict(enumerate(arguments)), changes)


def _transpose(cotangents: Sequence[Any], *arguments: Any, jaxpr: Any) -> list[Array | None]:
    linear = {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}

    def pull(fixed: dict, cotangents: list[Array]) -> dict[int, Array]:
        zeros = {i: ad.zeros_like_aval(aval) for i, aval in linear.items()}
        return jax.vjp(_with_fixed(jaxpr, fixed), zeros)[1](cotangents)[0]

    fixed = {i: x for i, x in enumerate(arguments) if i not in linear}
    pulled = _call(pull, fixed, [ad.instantiate_zeros(x) for x in cotangents])
    return [pulled.get(i) for i in range(len(arguments))]


_primitive = Primitive("in_float64")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
