"""The urn's parameters, and the constants that follow from them."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import as_floats, check_non_negative, is_traced
from rpurn_jax._errors import check_type

Floats: TypeAlias = Array | np.ndarray


class UrnBase:
    """What every kind of urn has. Each is a frozen dataclass whose fields are its leaves."""

    b0: Floats

    @property
    def num_colours(self) -> int:
        """k."""
        return self.b0.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def p0(self) -> Array:
        """b0 / |b0|: the long-run frequencies when beta < 1. NaN where b0 = 0."""
        b0 = in_one_precision(self)[2]
        return b0 / b0.sum(-1, keepdims=True)

    def _set(self, values: Iterable[Any]) -> None:
        for field, value in zip(dataclasses.fields(self), values, strict=True):  # type: ignore[arg-type]
            object.__setattr__(self, field.name, value)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in vars(self).items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        # Unchecked: JAX also fills an urn with gradients, axis numbers and placeholders.
        urn = object.__new__(cls)
        urn._set(leaves)
        return urn


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Urn(UrnBase):
    """psi_n = (b0 + B_n) / (|b0| + |B_n|), with B_{n+1} = beta B_n + alpha onehot(draw n+1).

    An immutable pytree. Every field may carry leading axes, which broadcast; the last of them
    runs over clusters. Python and NumPy values stay on the host, unrounded, so that one urn
    serves in either of JAX's precisions.

    Args:
        alpha: the balls added for each draw, at least 0.
        beta: the factor that rescales the added balls at each step, at least 0.
        b0: the permanent balls of each of the k colours, shape (..., k).
        B0: the rescaled balls at the start, shape (..., k). None means zeros.

    Example:
        >>> urn = rp.Urn(alpha=1, beta=0.5, b0=[1, 1])
        >>> print(urn.p0, urn.gamma, urn.lam)
        [0.5 0.5] 0.75 3.5
    """

    alpha: Floats
    beta: Floats
    b0: Floats
    B0: Floats

    def __init__(
        self, alpha: ArrayLike, beta: ArrayLike, b0: ArrayLike, B0: ArrayLike | None = None
    ) -> None:
        floats = functools.partial(as_floats, kinds="iuf")
        b0 = floats("b0", b0)
        B0 = np.zeros(b0.shape, b0.dtype) if B0 is None else floats("B0", B0)
        self._set((floats("alpha", alpha), floats("beta", beta), b0, B0))
        _check(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the fields, broadcast together."""
        return np.broadcast_shapes(
            self.alpha.shape, self.beta.shape, self.b0.shape[:-1], self.B0.shape[:-1]
        )

    @property
    def gamma(self) -> Array:
        """The rate at which the urn forgets. NaN unless beta < 1 and |b0| > 0."""
        return _gamma_and_lam(self)[0]

    @property
    def lam(self) -> Array:
        """The limit of E[Pearson's statistic] / (k - 1). NaN unless beta < 1 and |b0| > 0."""
        return _gamma_and_lam(self)[1]


class Parameters(NamedTuple):
    """An urn's fields as JAX arrays of one dtype. Where a function allows it, B0 may be None."""

    alpha: Array
    beta: Array
    b0: Array
    B0: Any

    @property
    def ranks(self) -> tuple[int, ...]:
        """How many of each field's axes are not the batch's."""
        return 0, 0, 1, 1

    @property
    def memories(self) -> list[tuple[Array, Array]]:
        """Each memory's alpha and beta."""
        return [(self.alpha, self.beta)]

    def each(self, function: Callable[[Array, int], Array]) -> Self:
        """Apply a function to every field and its rank."""
        pairs = zip(self, self.ranks, strict=True)
        fields: list[Any] = [None if x is None else function(x, rank) for x, rank in pairs]
        return type(self)(*fields)

    def broadcast_to(self, batch_shape: tuple[int, ...]) -> Self:
        return self.each(
            lambda x, rank: jnp.broadcast_to(x, batch_shape + x.shape[x.ndim - rank :])
        )


def parameters(urn: Urn, name: str = "urn") -> Parameters:
    """Return the urn's fields in the caller's precision, not broadcast."""
    check_type(name, urn, Urn, "an Urn, with one memory")
    return Parameters(*in_one_precision(urn))


def in_one_precision(urn: UrnBase) -> list[Array]:
    # JAX remembers the precision in which it first saw a NumPy array, so it gets a copy.
    fields = [x if isinstance(x, Array) else np.array(x) for x in jax.tree.leaves(urn)]
    widest = max((x.dtype for x in fields), key=lambda dtype: dtype.itemsize)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if widest.itemsize == 8 else np.float32)
    return [jnp.asarray(x, dtype) for x in fields]


def cluster_count(urn: UrnBase, num_clusters: int | None) -> int:
    """Return the number of clusters, given or implied by the urn, and refuse a mismatch."""
    shape = urn.batch_shape
    if len(shape) > 1:
        raise ValueError(
            f"The urn's fields may carry one cluster axis here, but they have the axes {shape}. "
            "Flatten them, or use jax.vmap."
        )
    if num_clusters is None:
        return shape[0] if shape else 1
    if shape not in ((), (1,), (num_clusters,)):
        raise ValueError(
            f"The urn has parameters for {shape[0]} clusters, but there are {num_clusters}."
        )
    return num_clusters


def long_run_shares(alpha: Any, beta: Any, b0_total: Any) -> tuple[Any, Any]:
    """Return w and 1 - w, the shares of the urn that are memory and permanent, for beta < 1."""
    permanent = (1 - beta) * b0_total
    return alpha / (alpha + permanent), permanent / (alpha + permanent)


def gamma_and_lam(alpha: Any, beta: Any, b0_total: Any) -> tuple[Any, Any]:
    """Return gamma and lambda for beta < 1, in a form that subtracts no nearly equal numbers."""
    memory, permanent = long_run_shares(alpha, beta, b0_total)
    gamma = beta + (1 - beta) * memory
    return gamma, (1 + gamma) / (permanent * ((1 - beta) * memory**2 + permanent * (1 + gamma)))


def _gamma_and_lam(urn: Urn) -> tuple[Array, Array]:
    alpha, beta, b0, _ = parameters(urn).broadcast_to(urn.batch_shape)
    applies = (beta < 1) & (b0.sum(-1) > 0)
    total = jnp.where(applies, b0.sum(-1), 1)
    gamma, lam = gamma_and_lam(alpha, jnp.where(applies, beta, 0), total)
    # A factor, unlike a `where`, makes the gradient NaN too.
    defined = jnp.where(applies, jnp.ones_like(total), jnp.nan)
    return gamma * defined, lam * defined


def check_fields(urn: UrnBase) -> None:
    if urn.b0.ndim == 0 or urn.num_colours == 0:
        raise ValueError(f"b0 must hold one weight for each colour, got {urn.b0}.")
    try:
        _ = urn.batch_shape
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in vars(urn).items())
        raise ValueError(
            f"The cluster axes must match or be absent, got the shapes {shapes}."
        ) from None
    for name, x in vars(urn).items():
        check_non_negative(name, x)


def _check(urn: Urn) -> None:
    check_fields(urn)
    if urn.B0.shape[-1:] != urn.b0.shape[-1:]:
        raise ValueError(
            f"B0 must have one weight for each of b0's {urn.num_colours} colours, "
            f"got shape {urn.B0.shape}."
        )
    if is_traced(urn.b0, urn.B0):
        return
    no_b0 = np.asarray(urn.b0).sum(-1) == 0
    if np.any(no_b0 & (np.asarray(urn.B0).sum(-1) == 0)):
        raise ValueError("The urn is empty: b0 and B0 are all 0. Give one a positive weight.")
    if is_traced(urn.alpha, urn.beta):
        return
    if np.any(no_b0 & (np.asarray(urn.alpha) == 0) & (np.asarray(urn.beta) == 0)):
        raise ValueError(
            "The urn is empty after one draw: alpha, beta and b0 are all 0. Make one positive."
        )
