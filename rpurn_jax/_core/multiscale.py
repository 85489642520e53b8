"""The urn with several memories, and its long run."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import as_floats, is_traced
from rpurn_jax._core.urn import Floats, Parameters, Urn, UrnBase, check_fields, in_one_precision
from rpurn_jax._errors import check_type


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class MultiscaleUrn(UrnBase):
    """psi_n = (b0 + sum_j B_jn) / (|b0| + sum_j |B_jn|), where each memory j has its own
    B_j,n+1 = beta_j B_jn + alpha_j onehot(draw n+1), and starts empty.

    An immutable pytree. As in `Urn`, every field may carry leading axes, the last of which runs
    over clusters.

    Args:
        alpha: the balls that each of the m memories adds for a draw, shape (..., m).
        beta: the factor, from 0 to 1, that rescales each memory at each step, shape (..., m).
        b0: the permanent balls of each of the k colours, shape (..., k).

    Example:
        >>> urn = rp.MultiscaleUrn(alpha=[1.5, 0.5], beta=[0.2, 0.9], b0=[1, 2, 3])
        >>> print(f"{urn.lam:.4f}")
        4.3665
    """

    alpha: Floats
    beta: Floats
    b0: Floats

    def __init__(self, alpha: ArrayLike, beta: ArrayLike, b0: ArrayLike) -> None:
        floats = functools.partial(as_floats, kinds="iuf")
        self._set((floats("alpha", alpha), floats("beta", beta), floats("b0", b0)))
        _check(self)

    @property
    def num_memories(self) -> int:
        """m."""
        return self.alpha.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the fields, broadcast together."""
        return np.broadcast_shapes(*(x.shape[:-1] for x in (self.alpha, self.beta, self.b0)))

    @property
    def lam(self) -> Array:
        """The limit of E[Pearson's statistic] / (k - 1). NaN unless every beta < 1."""
        return _lam(any_parameters(self).broadcast_to(self.batch_shape))


AnyUrn: TypeAlias = Urn | MultiscaleUrn


class MultiscaleParameters(Parameters):
    """A MultiscaleUrn's fields as JAX arrays of one dtype. B0 is None."""

    @property
    def ranks(self) -> tuple[int, ...]:
        return 1, 1, 1, 1

    @property
    def memories(self) -> list[tuple[Array, Array]]:
        return [(self.alpha[..., j], self.beta[..., j]) for j in range(self.alpha.shape[-1])]


def any_parameters(urn: AnyUrn) -> Parameters:
    """Return the fields of either kind of urn in the caller's precision, not broadcast."""
    check_type("urn", urn, Urn | MultiscaleUrn, "an Urn or a MultiscaleUrn")
    fields = in_one_precision(urn)
    if isinstance(urn, Urn):
        return Parameters(*fields)
    return MultiscaleParameters(fields[0], fields[1], fields[2], None)


def as_urn(fields: Parameters) -> Any:
    """Return the urn with these fields, unchecked. A B0 of None means zeros."""
    if isinstance(fields, MultiscaleParameters):
        return MultiscaleUrn.tree_unflatten(None, fields[:3])
    B0 = jnp.zeros(fields.b0.shape[-1], fields.b0.dtype) if fields.B0 is None else fields.B0
    return Urn.tree_unflatten(None, fields._replace(B0=B0))


class LongRun(NamedTuple):
    """The stationary law of several memories. Covariances are in units of diag(p0) - p0 p0^T.

    Attributes:
        shares: (..., m), w_j, the share of the urn that each memory holds.
        covariance: (..., m, m), that of the memories' parts of psi.
        echo: (..., m), each part's covariance with the latest draw. Their sum is rho_1.
        lam: 1 + 2 sum_h rho_h.
        gamma: 1 - sum_h rho_h / sum_h h rho_h, which for one memory is the paper's gamma.
    """

    shares: Any
    covariance: Any
    echo: Any
    lam: Any
    gamma: Any


def long_run(alpha: Any, beta: Any, b0_total: Any) -> LongRun:
    """Return the stationary law, for beta < 1, in the library of the arrays: NumPy or JAX.

    The memories' parts of psi obey x <- beta x + gain (draw - p0), with gain = (1 - beta) w. So
    their covariance is linear in its own row sums, which leaves m equations.
    """
    xp, gap = alpha.__array_namespace__(), 1 - beta
    total = b0_total[..., None] + (alpha / gap).sum(-1, keepdims=True)
    gain, permanent = alpha / total, b0_total[..., None] / total

    def outer(a: Any, b: Any) -> Any:
        return a[..., :, None] * b[..., None, :]

    lasting = 1 / (gap[..., :, None] + outer(beta, gap))  # 1 / (1 - beta_i beta_j)
    spread = (lasting * gain[..., None, :]).sum(-1)
    identity = xp.broadcast_to(xp.eye(gap.shape[-1], dtype=gap.dtype), lasting.shape)
    system = identity * (1 - beta * spread)[..., None] - outer(gain, beta) * lasting
    kept = beta * xp.linalg.solve(system, (gain * spread)[..., None])[..., 0]
    covariance = (outer(kept, gain) + outer(gain, kept + gain)) * lasting

    echo, shares = kept + gain, gain / gap
    # The sums of rho_h and of h rho_h over h >= 1. Every term is positive, so nothing cancels.
    first = (echo / gap / permanent).sum(-1, keepdims=True)
    second = ((echo / gap + shares * first) / gap / permanent).sum(-1)
    gamma = 1 - xp.where(second > 0, first[..., 0], 1) / xp.where(second > 0, second, 1)
    return LongRun(shares, covariance, echo, 1 + 2 * first[..., 0], gamma)


@jax.jit
def _lam(urn: Parameters) -> Array:
    applies = (urn.beta < 1).all(-1)
    lam = long_run(urn.alpha, jnp.where(urn.beta < 1, urn.beta, 0), urn.b0.sum(-1)).lam
    # A factor, unlike a `where`, makes the gradient NaN too.
    return lam * jnp.where(applies, 1.0, jnp.nan)


def _check(urn: MultiscaleUrn) -> None:
    sizes = {x.shape[-1] if x.ndim else 0 for x in (urn.alpha, urn.beta)}
    if len(sizes) > 1 or sizes == {0}:
        raise ValueError(
            "alpha and beta must each have a last axis with a value for every memory, got the "
            f"shapes {urn.alpha.shape} and {urn.beta.shape}. For one memory, use Urn."
        )
    check_fields(urn)
    if not is_traced(urn.beta) and (largest := np.max(np.asarray(urn.beta), initial=0)) > 1:
        raise ValueError(f"A MultiscaleUrn's beta must be at most 1, got {largest:g}.")
    if not is_traced(urn.b0) and not np.asarray(urn.b0).any(-1).all():
        raise ValueError("The urn is empty: b0 is all 0, and the memories start empty.")
