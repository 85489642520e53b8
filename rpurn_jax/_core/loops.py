"""JAX's loops and branches, made to work inside `jax.shard_map`.

There a value's type says along which axes of the mesh it varies. A loop's carry must keep its type,
and branches must agree, so a constant has to be cast to what it will become. These do the casting.
Outside `shard_map` they are JAX's own.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import get_abstract_mesh


def scan(body: Callable, start: Any, xs: Any = None, **options: Any) -> tuple[Any, Any]:
    def once(carry: Any) -> Any:
        return body(carry, jax.tree.map(lambda x: x.sum(0, x.dtype), xs))[0]

    return lax.scan(body, _settled(once, start), xs, **options)


def while_loop(goes_on: Callable, body: Callable, start: Any) -> Any:
    def once(carry: Any) -> Any:
        return varying_like(goes_on(carry), body(carry))

    return lax.while_loop(goes_on, body, _settled(once, start))


def fori_loop(first: Any, end: Any, body: Callable, start: Any) -> Any:
    index = varying_like((first, end), first)
    start = _settled(lambda carry: varying_like(index, body(index, carry)), start)
    return lax.fori_loop(index, varying_like(index, end), body, start)


def cond(holds: Any, then: Callable, otherwise: Callable, *operands: Any) -> Any:
    if not get_abstract_mesh().manual_axes:
        return lax.cond(holds, then, otherwise, *operands)
    both = holds, jax.eval_shape(then, *operands), jax.eval_shape(otherwise, *operands)
    branches = (lambda *x, f=f: varying_like(both, f(*x)) for f in (then, otherwise))
    return lax.cond(holds, *branches, *operands)


def varying_like(others: Any, tree: Any) -> Any:
    """Cast the tree's leaves to vary along every axis along which any of the others does."""
    if not get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_axes, jax.tree.leaves(others)))

    def cast(x: Any) -> Any:
        missing = tuple(axes - _axes(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(cast, tree)


def _settled(body: Callable, carry: Any) -> Any:
    """Cast a carry to the type that the body returns unchanged."""
    while get_abstract_mesh().manual_axes:
        before, structure = jax.tree.flatten(carry)
        after = list(map(varying_like, jax.tree.leaves(jax.eval_shape(body, carry)), before))
        if all(x is y for x, y in zip(before, after, strict=True)):
            break
        carry = jax.tree.unflatten(structure, after)
    return carry


def _axes(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying
