"""Terms whose sum has a quicker gradient than they have one by one.

NumPyro asks a distribution for every observation's log-probability, and then nearly always adds
them up. Reverse mode shows that, by giving each term the same cotangent. `jax.custom_vjp` could act
on it, but would forbid forward mode. So the terms' tangent is a primitive with its own transpose.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import Partial

from rpurn_jax._core import loops


@jax.custom_jvp
def terms_with_sum(terms: Partial, total: Partial, point: Any) -> Array:
    """Return the vector `terms(point)`, whose sum is `total(point)`. Only `point` has slopes."""
    return terms(point)


@terms_with_sum.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values = terms_with_sum(*primals)
    leaves, structure = jax.tree.flatten((*primals, tangents[2]))
    return values, _tangent.bind(*leaves, structure=structure, like=jax.typeof(values))


def _push(*leaves: Array, structure: Any, like: Any) -> Array:
    terms, _, point, change = jax.tree.unflatten(structure, leaves)
    return jax.jvp(terms, (point,), (change,))[1]


def _pull(cotangent: Any, *leaves: Any, structure: Any, like: Any) -> list[Array | None]:
    terms, total, point, _ = jax.tree.unflatten(structure, leaves)
    weights = ad.instantiate_zeros(cotangent)
    pulled = loops.cond(
        (weights == weights[0]).all(),
        lambda: jax.vjp(total, point)[1](weights[0]),
        lambda: jax.vjp(terms, point)[1](weights),
    )
    slopes = jax.tree.leaves(pulled)
    slopes = [None] * (len(leaves) - len(slopes)) + slopes
    return [y if ad.is_undefined_primal(x) else None for x, y in zip(leaves, slopes, strict=True)]


def _batch(_: Any, leaves: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple:
    if all(axis is None for axis in axes):
        return _tangent.bind(*leaves, **params), None
    return jax.vmap(functools.partial(_push, **params), tuple(axes))(*leaves), 0


def _jvp(leaves: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_push, **params), tuple(leaves), changes)


_tangent = Primitive("tangent_of_terms")
_tangent.def_impl(_push)
_tangent.def_abstract_eval(lambda *_, structure, like: like)
mlir.register_lowering(_tangent, mlir.lower_fun(_push, multiple_results=False))
batching.fancy_primitive_batchers[_tangent] = _batch
ad.primitive_jvps[_tangent] = _jvp
ad.primitive_transposes[_tangent] = _pull
