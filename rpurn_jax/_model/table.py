"""One urn's log-likelihood as a Chebyshev table, whose cost does not depend on the data's size.

With x = b0 / alpha and B0 = 0, it is a sum of functions of beta and one other number:

    sum_i F_i(beta, x[i]) - G(beta, |x|),

where F_i sums log(x[i] + S) over the draws of colour i, and G sums log(|x| + T) over all draws.
S is the drawn colour's discounted count, and T that of all colours.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

# Takes alpha, beta and b0, with a row for each urn.
LogLikelihood = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# Takes one beta and several |x|, and returns G.
LogTotals = Callable[[float, np.ndarray], np.ndarray]

TOLERANCE = 1e-4
_REACH = 6  # standard deviations either way
_NODES = (5, 9, 15, 25)
_CHECKED = 8


class Table(NamedTuple):
    """It holds inside a box in logit(beta), each log((1 - beta) x[i]), and log((1 - beta) |x|).

    Attributes:
        centre, reach: (k + 2,), the box.
        coefficients: (k + 1, nodes, nodes), of each F_i and of -G.
    """

    centre: np.ndarray
    reach: np.ndarray
    coefficients: np.ndarray

    def __call__(self, alpha: np.ndarray, beta: np.ndarray, b0: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each urn, or NaN outside the box."""
        places = (_coordinates(alpha, beta, b0) - self.centre) / self.reach
        inside = (abs(places) <= 1).all(1)
        basis = chebyshev.chebvander(places[inside].T, self.coefficients.shape[-1] - 1)
        found = np.full(len(alpha), np.nan)
        found[inside] = np.einsum("cun,cun->u", basis[0] @ self.coefficients, basis[1:])
        return found


def tabulate(
    exact: LogLikelihood, log_totals: LogTotals, typical: tuple[np.ndarray, ...], most_urns: int
) -> Table | None:
    """Return a table around the `typical` alpha, beta and b0, from at most so many exact values.

    It must agree with the exact values to `TOLERANCE` at urns all over its box, or there is none.
    """
    places = _coordinates(*typical)
    if not np.isfinite(places).all():
        return None
    centre, reach = places.mean(0), _REACH * places.std(0) + 1e-6
    if (abs(centre) + reach).max() > 30:
        return None
    # The typical urns lie in the middle, and the table must hold near its edges too.
    offsets = (places - centre)[:: max(len(places) // _CHECKED, 1)][:_CHECKED] / reach
    stretch = np.linspace(0.3, 0.9, len(offsets)) / np.maximum(abs(offsets).max(1), 0.01)
    probes = _urns(centre + reach * offsets * stretch[:, None])
    expected = exact(*probes)
    for nodes in _NODES:
        if nodes**2 * (len(centre) - 2) > most_urns:
            break
        table = Table(centre, reach, _coefficients(exact, log_totals, centre, reach, nodes))
        errors = abs(table(*probes) - expected)
        # A probe may leave the box in |x|, which is not free.
        if np.count_nonzero(errors <= TOLERANCE) >= _CHECKED / 2 and not (errors > TOLERANCE).any():
            return table
    return None


def _coefficients(
    exact: LogLikelihood, log_totals: LogTotals, centre: np.ndarray, reach: np.ndarray, nodes: int
) -> np.ndarray:
    """Move one colour at a time from the centre, which gives each F_i but for a constant."""
    k, points, middle = len(centre) - 2, chebyshev.chebpts1(nodes), nodes // 2
    grid = centre + reach * points[:, None]
    moved = np.where(np.eye(k, dtype=bool)[:, None], grid[:, 1:-1], centre[1:-1])
    moved = np.concatenate([centre[None, 1:-1], np.delete(moved, middle, 1).reshape(-1, k)])
    values = np.empty((k + 1, nodes, nodes))
    for row, logit in enumerate(grid[:, 0]):
        beta = special.expit(logit)
        x, totals = np.exp(moved) / (1 - beta), np.exp(grid[:, -1]) / (1 - beta)
        sums = exact(np.ones(len(x)), np.full(len(x), beta), x) + log_totals(beta, x.sum(1))
        values[:k, row] = np.insert(sums[1:].reshape(k, -1) - sums[0], middle, 0, 1)
        values[k, row] = sums[0] - log_totals(beta, totals)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, nodes - 1))
    return to_coefficients @ values @ to_coefficients.T


def _coordinates(alpha: np.ndarray, beta: np.ndarray, b0: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        weights = np.column_stack([b0, b0.sum(1)]) * ((1 - beta) / alpha)[:, None]
        return np.column_stack([special.logit(beta), np.log(weights)])


def _urns(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    beta = special.expit(places[:, 0])
    return 1 - beta, beta, np.exp(places[:, 1:-1])
