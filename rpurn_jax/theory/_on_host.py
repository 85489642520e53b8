"""The recursion for lambda_N in NumPy, for many urns that start empty.

A test needs it once, and it is usually done in a small part of the time that compiling takes.
The steps are those of `_recursion.py`, with the urns along a last axis.
"""

from typing import Any

import numpy as np

from rpurn_jax.theory._recursion import State, Totals, step_change

# Beyond so many single steps, compiling pays.
_MOST_STEPS = 20_000


def empty_start_lam(ratio: np.ndarray, beta: np.ndarray, lengths: np.ndarray) -> np.ndarray | None:
    """Return lambda_N, shape (urns, lengths), or None where `finite_lam` is the better way.

    Args:
        ratio, beta: alpha / |b0| and beta, shape (urns,) or (urns, memories).
        lengths: distinct, in rising order.
    """
    slowest, count = beta.max(), len(beta)
    # By this step the urn's total weight has reached its limit, to rounding.
    settled = 38 / -np.log(max(slowest, 1e-16)) + 2 if slowest < 1 else np.inf
    walked = int(min(lengths[-1], settled))
    if slowest > 1 or walked * beta[0].size > _MOST_STEPS:
        return None
    alpha, beta = (np.ascontiguousarray(x.T) for x in (ratio, beta))
    one, memories = np.ones(count), alpha.shape[:-1]
    urns = Totals._make([alpha, beta, one, 0 * alpha])
    parts = [one, np.zeros((*memories, *memories, count)), 0 * alpha, 0 * one]
    weight, inverse, variances, noted = 0 * alpha, one, [], set(lengths.tolist())
    for step in range(1, walked + 1):
        weight = alpha + beta * weight
        before, inverse = inverse, 1 / (1 + (weight.sum(0) if memories else weight))
        parts = [x + y for x, y in zip(parts, _change(urns, parts, before, inverse), strict=True)]
        if step in noted:
            variances.append(parts[-1])
    variances.extend(_leap(urns, inverse, parts, lengths[lengths > walked] - walked))
    return np.transpose(variances) / lengths


def _change(urns: Totals, parts: list[Any], before: Any, after: Any) -> tuple:
    return step_change(urns, State._make([*parts, None]), before, after)[:-1]


def _leap(urns: Totals, limit: np.ndarray, parts: list[np.ndarray], steps: np.ndarray) -> Any:
    """Return the counts' variance after each of `steps` more, by repeated squaring."""
    count = len(limit)
    cuts = np.cumsum([x.size // count for x in parts])

    def flat(arrays: Any) -> np.ndarray:
        return np.concatenate([x.reshape(-1, count) for x in arrays]).T

    def change(unit: np.ndarray) -> np.ndarray:
        pieces = zip(np.split(np.outer(unit, np.ones(count)), cuts[:-1]), parts, strict=True)
        return flat(_change(urns, [x.reshape(like.shape) for x, like in pieces], limit, limit))

    matrix = np.stack([change(unit) for unit in np.eye(cuts[-1])], axis=1)
    rows = np.repeat(flat(parts)[:, None], len(steps), axis=1)
    while steps.any():
        odd = steps % 2 == 1
        rows[:, odd] += rows[:, odd] @ matrix
        steps, matrix = steps // 2, 2 * matrix + matrix @ matrix
    return rows[..., -1].T
