"""The paper's test as a pure function of counts, for compiled studies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import as_floats, check_non_negative, is_known
from rpurn_jax._core.devices import with_auto_axes


class LambdaTest(NamedTuple):
    """The result of `lambda_test`, with a value for each row of counts.

    Attributes:
        statistic: Pearson's statistic Q, uncorrected, as in `Chi2Result`.
        df: the number of colours with p0 > 0, less 1.
        pvalue: P(chi-squared(df) > Q / lam).
    """

    statistic: Array
    df: Array
    pvalue: Array


def lambda_test(counts: ArrayLike, p0: ArrayLike, lam: ArrayLike) -> LambdaTest:
    """Refer Q / lam to the chi-squared law, where Q = sum (counts - N p0)^2 / (N p0).

    This is the paper's limit law and no more, as a function that works under `jit`, `vmap` and
    `grad`. Unlike `chi2_test`, it takes lambda as exact, and neither corrects for small counts nor
    warns of them. Values that would be refused give NaN when they are traced.

    Args:
        counts: shape (..., k). Each row is tested by itself, and one that is empty gives NaN.
        p0: the frequencies under the null, shape (..., k).
        lam: the inflation, such as `urn.lam` or `theory.finite_lam(urn, N)`, shape (...).

    Returns:
        The statistic, its degrees of freedom and the p-value, with the leading axes of all three
        broadcast together.

    Example:
        >>> t = rp.lambda_test([60, 40], [0.5, 0.5], lam=4)
        >>> print(f"Q = {t.statistic:.1f}, df = {t.df}, p = {t.pvalue:.3f}")
        Q = 4.0, df = 1, p = 0.317
    """
    counts, p0, lam = as_floats("counts", counts), as_floats("p0", p0), as_floats("lam", lam)
    if counts.ndim == 0 or counts.shape[-1] < 2:
        raise ValueError(f"counts must end in an axis of two or more colours, got {counts.shape}.")
    if p0.shape[-1:] != counts.shape[-1:]:
        raise ValueError(
            f"p0 must end in an axis of {counts.shape[-1]} colours, got shape {p0.shape}."
        )
    batch = counts.shape[:-1]
    for name, shape in (("p0", p0.shape[:-1]), ("lam", lam.shape)):
        try:
            batch = np.broadcast_shapes(batch, shape)
        except ValueError:
            raise ValueError(
                f"{name} has the leading axes {shape}, which do not broadcast against {batch}."
            ) from None
    check_non_negative("counts", counts)
    check_non_negative("p0", p0)
    if is_known(p0) and not _is_null(np.asarray(p0)).all():
        raise ValueError(f"p0 must sum to 1, over two or more colours, got {p0}.")
    if is_known(lam) and not _is_inflation(np.asarray(lam)).all():
        raise ValueError(f"lam must be positive and finite, got {lam}.")
    return _test(counts, p0, lam)


@jax.jit
@with_auto_axes
def _test(counts: Array, p0: Array, lam: Array) -> LambdaTest:
    counts, p0, lam = jnp.broadcast_arrays(counts, p0, lam[..., None])
    size, lam, df = counts.sum(-1), lam[..., 0], (p0 > 0).sum(-1, jnp.int32) - 1
    expected = size[..., None] * p0 / p0.sum(-1, keepdims=True)
    # Each special case is kept from the arithmetic, or it would spoil the gradient of other rows.
    Q = ((counts - expected) ** 2 / jnp.where(expected > 0, expected, 1)).sum(-1)
    impossible = ((p0 == 0) & (counts > 0)).any(-1)
    tail = gammaincc(df.astype(Q.dtype) / 2, jnp.where(Q == 0, 1, Q) / lam / 2)
    pvalue = jnp.where(impossible, 0, jnp.where(Q == 0, 1, tail))
    valid = (counts >= 0).all(-1) & (size > 0) & _is_null(p0)
    statistic = jnp.where(valid, jnp.where(impossible, jnp.inf, Q), jnp.nan)
    return LambdaTest(statistic, df, jnp.where(valid & _is_inflation(lam), pvalue, jnp.nan))


def _is_null(p0: Any) -> Any:
    return (p0 >= 0).all(-1) & (abs(p0.sum(-1) - 1) <= 0.01) & ((p0 > 0).sum(-1) > 1)


def _is_inflation(lam: Any) -> Any:
    return (lam > 0) & (lam < np.inf)
