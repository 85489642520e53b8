"""One urn's log-likelihood as a Chebyshev table, whose cost does not depend on the data's size.

With x = b0 / alpha and B0 = 0, it is a sum of functions of beta and one other number:

    sum_i F_i(beta, x[i]) - G(beta, |x|),

where F_i sums log(x[i] + S) over the draws of colour i, and G sums log(|x| + T) over all draws.
S is the drawn colour's discounted count, and T that of all colours.
The modes are located with exact values, which also serve any urn outside the table's box.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.polynomial import chebyshev
from scipy import special

from rpurn_jax._core import host
from rpurn_jax._core.devices import gathered
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.routes import Task, choose_route
from rpurn_jax._core.urn import Parameters
from rpurn_jax._sampling.density import in_batches
from rpurn_jax._sampling.threads import mapped

# Takes alpha, beta and b0, with a row for each urn.
LogLikelihood = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# Takes one beta and several |x|, and returns G.
LogTotals = Callable[[float, np.ndarray], np.ndarray]

TOLERANCE = 1e-4
_REACH = 6  # standard deviations either way
_NODES = (5, 9, 15, 25)
_CHECKED = 8
# A table pays if it takes fewer exact values than sampling would.
_MOST_URNS = 3000


class OneUrn:
    """Starts exact, and after `focus` reads a table wherever that holds."""

    @staticmethod
    def serves(task: Task) -> bool:
        """Return whether the likelihood has this form, given that there is one memory."""
        return task.same_b0 and task.in_range and task.starts_empty and not task.inputs

    def __init__(self, data: Ragged, task: Task, mesh: Mesh | None) -> None:
        self._data, self._task, self._mesh = data, task, mesh
        self._log_totals = host.LogTotals(np.concatenate(gathered(data.lengths, mesh)))
        self._table: Table | None = None
        on_host = mesh is None and choose_route(task._replace(calls="few").on(data)) == "host"
        self._exact = host.LogLikelihoods(data) if on_host else self._compiled()

    def __call__(self, alpha: np.ndarray, beta: np.ndarray, b0: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._exact(alpha, beta, b0)
        values = self._table(alpha, beta, b0)
        if (outside := np.isnan(values)).any():
            values[outside] = self._exact(alpha[outside], beta[outside], b0[outside])
        return values

    def focus(self, *typical: np.ndarray) -> bool:
        """Prepare for many urns like these, and return whether they now come from a table."""
        self._table = tabulate(self._in_halves, self._log_totals, typical, _MOST_URNS)
        if self._table is None:
            self._exact = self._compiled()
        return self._table is not None

    def _in_halves(self, *fields: np.ndarray) -> np.ndarray:
        """Return the exact values, from two threads if they are compiled."""
        if self._mesh is not None or isinstance(self._exact, host.LogLikelihoods):
            return self._exact(*fields)
        halves = list(zip(*(np.array_split(x, 2) for x in fields), strict=True))
        return np.concatenate(mapped(lambda half: self._exact(*half), halves, in_turn=False))

    def _compiled(self) -> LogLikelihood:
        likelihood = Likelihood.of(self._data, self._task, mesh=self._mesh)
        return in_batches(jax.tree_util.Partial(_in_units_of_b0, likelihood))


def _in_units_of_b0(likelihood: Likelihood, alpha: Array, beta: Array, b0: Array) -> Array:
    return likelihood(Parameters(alpha[None], beta[None], b0).in_units_of(b0.sum()))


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
        values = np.full(len(alpha), np.nan)
        values[inside] = np.einsum("cun,cun->u", basis[0] @ self.coefficients, basis[1:])
        return values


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
