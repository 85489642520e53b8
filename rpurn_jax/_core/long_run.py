"""The constants of an urn that forgets its start, for arrays of NumPy or of JAX alike."""

from typing import Any, NamedTuple


def long_run_shares(alpha: Any, beta: Any, b0_total: Any) -> tuple[Any, Any]:
    """Return w and 1 - w, the shares of the urn that are memory and permanent, for beta < 1."""
    permanent = (1 - beta) * b0_total
    return alpha / (alpha + permanent), permanent / (alpha + permanent)


def gamma_and_lam(alpha: Any, beta: Any, b0_total: Any) -> tuple[Any, Any]:
    """Return gamma and lambda for beta < 1, in a form that subtracts no nearly equal numbers."""
    memory, permanent = long_run_shares(alpha, beta, b0_total)
    gamma = beta + (1 - beta) * memory
    return gamma, (1 + gamma) / (permanent * ((1 - beta) * memory**2 + permanent * (1 + gamma)))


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
