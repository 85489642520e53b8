"""The user's function, seen as a real vector that depends on the draws and on theta.

theta is the urn as one vector: alpha, beta, b0, B0.
"""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpurn_jax._core.urn import AnyUrn
from rpurn_jax._errors import ArgumentTypeError


def to_vector(urn: AnyUrn) -> Array:
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(urn)])


@dataclasses.dataclass(frozen=True, eq=False)
class Statistic:
    """f, with the shape of its result and the draws and the kind of urn that it takes."""

    f: Callable[..., Any]
    takes_urn: bool
    draws: jax.ShapeDtypeStruct
    like: AnyUrn
    shape: tuple[int, ...]

    @classmethod
    def of(cls, f: Callable[..., Any], urn: AnyUrn, num_steps: int) -> "Statistic":
        draws = jax.ShapeDtypeStruct((num_steps,), jnp.int32)
        unshaped = cls(f, _takes_urn(f), draws, jax.eval_shape(lambda: urn), ())
        theta = jax.eval_shape(to_vector, urn)
        return dataclasses.replace(
            unshaped, shape=jax.eval_shape(unshaped._call, draws, theta).shape
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def urn(self, theta: Array) -> AnyUrn:
        """Split the last axis into the urn's fields."""
        fields = jax.tree.leaves(self.like)
        parts = jnp.split(theta, [*itertools.accumulate(x.size for x in fields[:-1])], axis=-1)
        shapes = (theta.shape[:-1] + x.shape for x in fields)
        return jax.tree.unflatten(jax.tree.structure(self.like), map(jnp.reshape, parts, shapes))

    def __call__(self, draws: Array, theta: Array) -> Array:
        return jnp.ravel(self._call(draws, theta)).astype(theta.dtype)

    def is_step_function(self, theta: jax.ShapeDtypeStruct) -> bool:
        """Whether f depends on the urn, but only in ways that have no derivative."""

        def derivative(draws: Array, theta: Array, tangent: Array) -> Array:
            return jax.jvp(lambda x: self(draws, x), (theta,), (tangent,))[1]

        return _uses(self, self.draws, theta) and not _uses(derivative, self.draws, theta, theta)

    def _call(self, draws: Array, theta: Array) -> Any:
        # Codes are widened, because arithmetic on int8 overflows without a word.
        draws = draws.astype(jnp.int32)
        result = self.f(draws, self.urn(theta)) if self.takes_urn else self.f(draws)
        array_like = Array, np.ndarray, np.generic, int, float
        if not isinstance(result, array_like) or jnp.iscomplexobj(result):
            raise ArgumentTypeError(f"f must return one real array, got {result!r}. Use jnp.stack.")
        return result


def _takes_urn(f: Callable[..., Any]) -> bool:
    """Whether f needs a second argument. One with a default is left alone."""
    for arguments in (["draws"], ["draws", "urn"]):
        try:
            inspect.signature(f).bind(*arguments)
        except TypeError:
            continue
        except ValueError:
            # Some built-in functions have no signature.
            pass
        return "urn" in arguments
    raise ArgumentTypeError(f"f must be a function of (draws) or of (draws, urn), got {f!r}.")


def _uses(function: Callable[..., Array], *arguments: Any) -> bool:
    """Whether any chain of operations leads from the last argument to the result."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    reached = {id(program.invars[-1])}
    for operation in program.eqns:
        if reached.intersection(map(id, operation.invars)):
            reached.update(map(id, operation.outvars))
    return id(program.outvars[0]) in reached
