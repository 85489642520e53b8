"""The float32 likelihood and its gradient, by every route, against float64 filters in SciPy."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from scipy import signal

import rpurn_jax as rp
from benchmarks.common import print_row
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.routes import Task
from rpurn_jax._core.urn import parameters

SHAPES = (1, 10**7), (1000, 10**4)
MEMORIES = (0.3, 0.9), (0.3, 0.999), (0.001, 0.9999), (0.3, 0.9999)


def _urn(*fields: jax.Array) -> rp.Urn | rp.MultiscaleUrn:
    return (rp.MultiscaleUrn if fields[0].ndim == fields[2].ndim else rp.Urn)(*fields)


def _by_task(
    task: Task, route: str, fields: tuple, draws: jax.Array, data: rp.Sequences
) -> jax.Array:
    likelihood = Likelihood.of(data, task)
    assert likelihood.route == route
    return likelihood(parameters(_urn(*fields))).sum()


def _sequences(fields: tuple, draws: jax.Array, data: rp.Sequences) -> jax.Array:
    return rp.log_likelihood(_urn(*fields), data)


def _array(fields: tuple, draws: jax.Array, data: rp.Sequences) -> jax.Array:
    return rp.log_likelihood(_urn(*fields), draws)


def _log_prob(fields: tuple, draws: jax.Array, data: rp.Sequences) -> jax.Array:
    return rp.RescaledPolya(_urn(*fields), draws.shape[1]).log_prob(draws).sum()


def _float32_only(fields: tuple, draws: jax.Array, data: rp.Sequences) -> jax.Array:
    with rp.float32_only():
        return _array(fields, draws, data)


def _with_factors(fields: tuple, draws: jax.Array, data: rp.Sequences) -> jax.Array:
    return rp.log_likelihood(_urn(*fields), draws, retention=np.ones(draws.shape[1]))


def _on_mesh(fields: tuple, draws: jax.Array, data: rp.Sequences) -> jax.Array:
    return rp.log_likelihood(_urn(*fields), data, mesh=jax.make_mesh((jax.device_count(),), ("x",)))


_KNOWN = Task(same_b0=True, same_totals=True, in_range=True, starts_empty=True)
# For each kind of urn, the routes that it is sent through.
ROUTES: dict[str, dict[str, Callable]] = {
    "plain": {
        "fused": functools.partial(_by_task, _KNOWN, "fused"),
        "fused_if_valid": _sequences,
        # Only `packed` knows covariates for any urn, and none need be given.
        "packed": functools.partial(_by_task, Task(inputs=frozenset({"factors"})), "packed"),
        "terms one by one": functools.partial(_by_task, _KNOWN._replace(by_step=True), "forward"),
        "mesh": _on_mesh,
        "array": _array,
        "log_prob": _log_prob,
        "factors by step": _with_factors,
        "float32_only": _float32_only,
    },
    "with B0": {"fused_if_valid": _sequences, "array": _array},
    "two memories": {"fused_if_valid": _sequences, "array": _array},
    "by cluster": {"Sequences": _sequences, "array": _array},
}


def precision(shapes: Iterable = SHAPES, kinds: Iterable[str] = ROUTES) -> None:
    """Print each route's largest errors over the `MEMORIES`, and then those of `float32_only`."""
    heading = ["clusters x steps", "urn", "route", "value, roundings", "gradient x posterior sd"]
    print_row(heading, heading=True)
    for shape in shapes:
        for kind in kinds:
            found = np.max([errors(kind, ROUTES[kind], shape, *x) for x in MEMORIES], 0)
            for route, (value, gradient) in zip(ROUTES[kind], found, strict=True):
                size = f"{shape[0]:,} x {shape[1]:,}"
                print_row([size, kind, route, f"{value:.1f}", f"{gradient:.1g}"])
    float32_only()


def float32_only(shapes: Iterable = ((100, 1000), *SHAPES)) -> None:
    print_row(["float32_only", *(f"alpha {a}, beta {b}" for a, b in MEMORIES)], heading=True)
    for shape in shapes:
        found = [errors("plain", ["float32_only"], shape, *x)[0] for x in MEMORIES]
        print_row([f"{shape[0]:,} x {shape[1]:,}", *(f"{x:.0f}, {y:.1g}" for x, y in found)])


def errors(kind: str, routes: Iterable[str], shape: tuple, alpha: float, beta: float) -> list:
    """Return for each route the value's error in roundings, and the gradients' largest error.

    The draws come from the urn itself. A gradient's error is multiplied by the posterior standard
    deviation of its parameter.
    """
    b0 = [0.5, 0.3, 0.2]
    fields = {
        "plain": (alpha, beta, b0),
        "with B0": (alpha, beta, b0, [2, 1, 3]),
        "two memories": ([0.5, alpha], [0.2, beta], b0),
        "by cluster": ([alpha] * shape[0], [beta] * shape[0], [b0] * shape[0]),
    }[kind]
    fields = tuple(np.float32(x) for x in fields)
    draws = np.asarray(rp.simulate(jax.random.key(0), _urn(*fields), shape[1], shape[0]))
    data = rp.Sequences(draws.ravel(), np.full(*shape), range(len(b0)))

    rows = shape[0] if kind == "by cluster" else 1
    point = [np.float64(x).reshape(rows, -1)[0] for x in fields]
    total, scores = _reference(draws, *point)
    scores = scores.reshape(len(scores), rows, -1).swapaxes(0, 1)
    # A prior as wide as each parameter is large settles what data cannot, such as their scale.
    widths = np.concatenate([point[0], 1 - point[1], *point[2:]])
    information = scores @ scores.swapaxes(1, 2) + np.diag(widths**-2.0)
    sds = np.sqrt(np.diagonal(np.linalg.inv(information), 0, 1, 2))

    def error(route: str) -> tuple[float, float]:
        function = functools.partial(ROUTES[kind][route], data=data)
        value, gradient = jax.value_and_grad(function)(fields, draws)
        assert value.dtype == np.float32
        gradient = np.hstack([np.reshape(x, (rows, -1)) for x in gradient])
        rounding = np.spacing(np.float32(abs(total)))
        return abs(float(value) - total) / rounding, (abs(gradient - scores.sum(2)) * sds).max()

    return [error(route) for route in routes]


def _reference(
    draws: np.ndarray, alphas: np.ndarray, betas: np.ndarray, b0: np.ndarray, B0: np.ndarray = ()
) -> tuple[float, np.ndarray]:
    """Return the log-likelihood, and each draw's score, shape (parameters, clusters, steps)."""
    drawn = draws == np.arange(len(b0))[:, None, None]
    steps = np.arange(draws.shape[1])

    def faded(beta: float, added: np.ndarray) -> np.ndarray:
        return signal.lfilter([0, 1], [1, -beta], added)

    # Each of these has the shape (colours, clusters, steps).
    by_alpha = [faded(beta, drawn) for beta in betas]
    by_beta = [
        alpha * faded(beta, S) for alpha, beta, S in zip(alphas, betas, by_alpha, strict=True)
    ]
    weights = b0[:, None, None] + sum(x * S for x, S in zip(alphas, by_alpha, strict=True))
    if len(B0):
        weights += B0[:, None, None] * betas[0] ** steps
        by_beta[0] += B0[:, None, None] * (steps * betas[0] ** (steps - 1.0))
    by_weight = drawn / weights - 1 / weights.sum(0)
    scores = [np.einsum("ijk,ijk->jk", by_weight, x) for x in by_alpha + by_beta]
    scores += [*by_weight, *(by_weight * betas[0] ** steps if len(B0) else ())]
    return np.log((weights * drawn).sum(0) / weights.sum(0)).sum(), np.stack(scores)
