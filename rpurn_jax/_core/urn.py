"""The urn's parameters: `Urn` and `MultiscaleUrn` for users, and `Parameters` inside."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import as_floats, check_non_negative, is_traced
from rpurn_jax._core.long_run import gamma_and_lam, long_run
from rpurn_jax._errors import check_type

Floats: TypeAlias = Array | np.ndarray


class Parameters(NamedTuple):
    """Any urn, with m memories and k colours. The leading axes broadcast.

    Only an urn with one memory may have a beta above 1.

    Attributes:
        alpha, beta: (..., m).
        b0: (..., k).
        B0: (..., m, k), or None for an urn that starts empty, which saves its work.
    """

    alpha: Any
    beta: Any
    b0: Any
    B0: Any = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return _batch_shape(self, _RANKS)

    def each(self, function: Callable[[Any, int], Any]) -> "Parameters":
        """Apply a function to every field, and to how many of its axes are not the batch's."""
        pairs = zip(self, _RANKS, strict=True)
        return Parameters._make(None if x is None else function(x, rank) for x, rank in pairs)

    @property
    def is_valid(self) -> Array:
        """For each urn, what `Urn` and `MultiscaleUrn` check of values that are not traced."""
        alpha, beta, b0, B0 = self.broadcast_to(self.batch_shape)
        B0 = jnp.zeros_like(b0) if B0 is None else B0.reshape(*b0.shape[:-1], -1)
        fields = jnp.concatenate([alpha, beta, b0, B0], -1)
        has_b0, in_range = b0.any(-1), (jnp.isfinite(fields) & (fields >= 0)).all(-1)
        if beta.shape[-1] > 1:
            return in_range & has_b0 & (beta <= 1).all(-1)
        return in_range & (has_b0 | (B0.any(-1) & (alpha + beta).any(-1)))

    def broadcast_to(self, batch_shape: tuple[int, ...]) -> "Parameters":
        return self.each(functools.partial(_with_batch, batch_shape))

    def in_units_of(self, weight: Any) -> "Parameters":
        """Return the urn with all its balls divided by `weight`, which changes no probability."""
        return self.each(lambda x, _: x / weight)._replace(beta=self.beta)


_RANKS = 1, 1, 1, 2


class UrnBase:
    """What every kind of urn has. Each is a frozen dataclass whose fields are its leaves."""

    alpha: Floats
    beta: Floats
    b0: Floats
    B0: Any
    # How many of each field's axes are not the batch's.
    _RANKS: ClassVar[tuple[int, ...]]

    @property
    def num_colours(self) -> int:
        """k."""
        return self.b0.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the fields, broadcast together."""
        return _batch_shape(self._fields.values(), self._RANKS)

    @property
    def p0(self) -> Array:
        """b0 / |b0|: the long-run frequencies when beta < 1. NaN where b0 = 0."""
        b0 = jnp.asarray(in_one_precision(self).b0)
        return b0 / b0.sum(-1, keepdims=True)

    @property
    def psi(self) -> Array:
        """The next draw's probabilities, (b0 + B0) / (|b0| + |B0|), shape (..., k)."""
        return _psi(parameters(self))  # type: ignore[arg-type]

    @property
    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Parameters._fields}

    def _each(self, function: Callable[[Any, int], Any]) -> Self:
        """Apply a function to every field and its rank."""
        pairs = zip(self._fields.values(), self._RANKS, strict=True)
        return self.tree_unflatten(None, [None if x is None else function(x, n) for x, n in pairs])

    def _replace(self, **fields: Any) -> Self:
        return self.tree_unflatten(None, (self._fields | fields).values())

    def _broadcast_to(self, batch_shape: tuple[int, ...]) -> Self:
        return self._each(functools.partial(_with_batch, batch_shape))

    def _set(self, values: Iterable[Any]) -> None:
        for name, value in zip(Parameters._fields, values, strict=False):
            object.__setattr__(self, name, value)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in self._fields.items()], None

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
    _RANKS = 0, 0, 1, 1

    def __init__(
        self, alpha: ArrayLike, beta: ArrayLike, b0: ArrayLike, B0: ArrayLike | None = None
    ) -> None:
        floats = functools.partial(as_floats, kinds="iuf")
        b0 = floats("b0", b0)
        B0 = np.zeros(b0.shape, b0.dtype) if B0 is None else floats("B0", B0)
        self._set((floats("alpha", alpha), floats("beta", beta), b0, B0))
        _check_urn(self)

    @property
    def gamma(self) -> Array:
        """The rate at which the urn forgets. NaN unless beta < 1 and |b0| > 0."""
        return _gamma_and_lam(self)[0]

    @property
    def lam(self) -> Array:
        """The limit of E[Pearson's statistic] / (k - 1). NaN unless beta < 1 and |b0| > 0."""
        return _gamma_and_lam(self)[1]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class MultiscaleUrn(UrnBase):
    """psi_n = (b0 + sum_j B_jn) / (|b0| + sum_j |B_jn|), where each memory j has its own
    B_j,n+1 = beta_j B_jn + alpha_j onehot(draw n+1).

    An immutable pytree. As in `Urn`, every field may carry leading axes, the last of which runs
    over clusters.

    Args:
        alpha: the balls that each of the m memories adds for a draw, shape (..., m).
        beta: the factor, from 0 to 1, that rescales each memory at each step, shape (..., m).
        b0: the permanent balls of each of the k colours, shape (..., k).
        B0: each memory's balls at the start, shape (..., m, k). None means that all are empty, and
            is no leaf of the pytree. `advance` always returns an urn that has one.

    Example:
        >>> urn = rp.MultiscaleUrn(alpha=[1.5, 0.5], beta=[0.2, 0.9], b0=[1, 2, 3])
        >>> print(f"{urn.lam:.4f}")
        4.3665
    """

    alpha: Floats
    beta: Floats
    b0: Floats
    B0: Floats | None = None
    _RANKS = _RANKS

    def __init__(
        self, alpha: ArrayLike, beta: ArrayLike, b0: ArrayLike, B0: ArrayLike | None = None
    ) -> None:
        floats = functools.partial(as_floats, kinds="iuf")
        B0 = None if B0 is None else floats("B0", B0)
        self._set((floats("alpha", alpha), floats("beta", beta), floats("b0", b0), B0))
        _check_multiscale(self)

    @property
    def num_memories(self) -> int:
        """m."""
        return self.alpha.shape[-1]

    @property
    def lam(self) -> Array:
        """The limit of E[Pearson's statistic] / (k - 1). NaN unless every beta < 1."""
        return _lam(parameters(self).broadcast_to(self.batch_shape))


AnyUrn: TypeAlias = Urn | MultiscaleUrn
Kind = TypeVar("Kind", bound=UrnBase)


def parameters(urn: AnyUrn) -> Parameters:
    """Return an urn's parameters as JAX arrays in the caller's precision, not broadcast."""
    check_urn(urn)
    fields = with_memory_axis(in_one_precision(urn))
    is_empty = isinstance(urn.B0, np.ndarray) and urn.B0.ndim == 1 and not urn.B0.any()
    return fields._replace(B0=None) if is_empty else fields


def with_memory_axis(urn: AnyUrn) -> Parameters:
    """Return an urn's parameters, in whatever kind of array they are."""
    if isinstance(urn, MultiscaleUrn):
        return Parameters(urn.alpha, urn.beta, urn.b0, urn.B0)
    return Parameters(urn.alpha[..., None], urn.beta[..., None], urn.b0, urn.B0[..., None, :])


def as_urn(fields: Parameters) -> Any:
    """Return the `Urn` of one memory, or the `MultiscaleUrn` of several, unchecked."""
    alpha, beta, b0, B0 = fields
    if beta.shape[-1] > 1:
        return MultiscaleUrn.tree_unflatten(None, fields)
    start = np.zeros(b0.shape[-1], b0.dtype) if B0 is None else B0[..., 0, :]
    return Urn.tree_unflatten(None, (alpha[..., 0], beta[..., 0], b0, start))


def in_one_precision(urn: Kind) -> Kind:
    """Return the urn with JAX arrays of one dtype for its fields."""
    # JAX remembers the precision in which it first saw a NumPy array, so it gets a copy.
    fields = [x if isinstance(x, Array) else np.array(x) for x in jax.tree.leaves(urn)]
    widest = max((x.dtype for x in fields), key=lambda dtype: dtype.itemsize)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if widest.itemsize == 8 else np.float32)
    return urn.tree_unflatten(None, [jnp.asarray(x, dtype) for x in fields])


def check_urn(urn: object) -> None:
    check_type("urn", urn, Urn | MultiscaleUrn, "an Urn or a MultiscaleUrn")


def check_one_memory(name: str, urn: object) -> None:
    check_type(name, urn, Urn, "an Urn, with one memory")


def check_starts_empty(name: str, urn: AnyUrn) -> None:
    if isinstance(urn, MultiscaleUrn) and urn.B0 is not None:
        raise ValueError(f"{name} needs several memories to start empty: leave the urn's B0 out.")


def cluster_count(urn: UrnBase, num_clusters: int | None) -> int:
    """Return the number of clusters, given or implied by the urn, and refuse a mismatch."""
    shape = urn.batch_shape
    if len(shape) > 1:
        raise ValueError(
            f"The urn's fields may carry one cluster axis here, but they have the axes {shape}. "
            "Flatten them, or use jax.vmap."
        )
    return clusters_shape(shape, num_clusters)[0]


def clusters_shape(shape: tuple[int, ...], num_clusters: int | None) -> tuple[int, ...]:
    """Return an urn's batch shape, whose last axis, that of the clusters, has any size given."""
    own = shape[-1] if shape else 1
    if num_clusters is not None and own not in (1, num_clusters):
        raise ValueError(
            f"The urn has parameters for {own} clusters, but there are {num_clusters}."
        )
    return *shape[:-1], own if num_clusters is None else num_clusters


def _batch_shape(fields: Iterable[Any], ranks: tuple[int, ...]) -> tuple[int, ...]:
    pairs = zip(fields, ranks, strict=True)
    return np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in pairs if x is not None))


def _with_batch(batch_shape: tuple[int, ...], field: Any, rank: int) -> Array:
    return jnp.broadcast_to(field, batch_shape + field.shape[field.ndim - rank :])


def _gamma_and_lam(urn: Urn) -> tuple[Array, Array]:
    alpha, beta, b0, _ = jax.tree.leaves(in_one_precision(urn)._broadcast_to(urn.batch_shape))
    applies = (beta < 1) & (b0.sum(-1) > 0)
    total = jnp.where(applies, b0.sum(-1), 1)
    gamma, lam = gamma_and_lam(alpha, jnp.where(applies, beta, 0), total)
    # A factor, unlike a `where`, makes the gradient NaN too.
    defined = jnp.where(applies, jnp.ones_like(total), jnp.nan)
    return gamma * defined, lam * defined


@jax.jit
def _psi(urn: Parameters) -> Array:
    _, _, weights, B0 = urn.broadcast_to(urn.batch_shape)
    weights = weights if B0 is None else weights + B0.sum(-2)
    # The slope of a quotient squares its divisor, which after `advance` may be too large for that.
    weights /= jax.lax.stop_gradient(weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


@jax.jit
def _lam(urn: Parameters) -> Array:
    applies = (urn.beta < 1).all(-1)
    lam = long_run(urn.alpha, jnp.where(urn.beta < 1, urn.beta, 0), urn.b0.sum(-1)).lam
    # A factor, unlike a `where`, makes the gradient NaN too.
    return lam * jnp.where(applies, 1.0, jnp.nan)


def _check_fields(urn: UrnBase) -> None:
    if urn.b0.ndim == 0 or urn.num_colours == 0:
        raise ValueError(f"b0 must hold one weight for each colour, got {urn.b0}.")
    fields = {name: x for name, x in urn._fields.items() if x is not None}
    try:
        _ = urn.batch_shape
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in fields.items())
        raise ValueError(
            f"The cluster axes must match or be absent, got the shapes {shapes}."
        ) from None
    for name, x in fields.items():
        check_non_negative(name, x)


def _check_urn(urn: Urn) -> None:
    _check_fields(urn)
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


def _check_multiscale(urn: MultiscaleUrn) -> None:
    sizes = {x.shape[-1] if x.ndim else 0 for x in (urn.alpha, urn.beta)}
    if len(sizes) > 1 or sizes == {0}:
        raise ValueError(
            "alpha and beta must each have a last axis with a value for every memory, got the "
            f"shapes {urn.alpha.shape} and {urn.beta.shape}. For one memory, use Urn."
        )
    if urn.B0 is not None and urn.B0.shape[-2:] != (*sizes, *urn.b0.shape[-1:]):
        raise ValueError(
            "B0 must have a row for each memory, with a weight for each colour, "
            f"got shape {urn.B0.shape}."
        )
    _check_fields(urn)
    if not is_traced(urn.beta) and (largest := np.max(np.asarray(urn.beta), initial=0)) > 1:
        raise ValueError(f"A MultiscaleUrn's beta must be at most 1, got {largest:g}.")
    if not is_traced(urn.b0) and not np.asarray(urn.b0).any(-1).all():
        raise ValueError("The urn is empty: a MultiscaleUrn needs a positive weight in b0.")
