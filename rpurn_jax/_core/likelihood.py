"""The exact sequential likelihood, of an array or of `Sequences`, and the psi behind it."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import fused, host, packed, packing, step
from rpurn_jax._core.arguments import is_colour
from rpurn_jax._core.devices import (
    check_mesh,
    flat_mesh,
    over_clusters,
    spans_processes,
)
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.paths import as_rows, by_row, by_row_on, over_rows, path_log_likelihoods
from rpurn_jax._core.precision import in_float64, scalar_in_float64
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.routes import Route, Task, choose_route, is_surely_in_range
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters, cluster_count, parameters


def log_likelihood(
    urn: AnyUrn, draws: ArrayLike | Ragged, *, mesh: Mesh | None = None, p0: ArrayLike | None = None
) -> Array:
    """Return the sum of log psi_n[draw n + 1] over all steps and clusters.

    An impossible draw gives -inf. A code out of range is an error, or -inf when traced.
    A float32 urn gives a float32 result, but the work between them is in float64.

    Args:
        urn: shared by the clusters, or with parameters for each.
        draws: colour codes of shape (..., steps), or `Sequences`, whose lengths may differ.
        mesh: devices to spread the clusters over. Where it spans processes, each passes its own
            `Sequences`, or all pass one global array.
        p0: for an array of codes, frequencies that vary by step, as in `simulate`.

    Returns:
        A scalar, which `jax.grad` can differentiate in the urn.

    Example:
        >>> urn = rp.Urn(alpha=1, beta=0.5, b0=[1, 1])
        >>> print(f"{np.exp(rp.log_likelihood(urn, [0, 0])):.4f}")  # 1/2, and then 2/3
        0.3333
    """
    if not isinstance(draws, Ragged):
        return _sum(path_log_likelihoods(urn, draws, p0, mesh))
    if p0 is not None:
        raise ValueError("p0 by step needs draws as an array. For Sequences, use a formula in fit.")
    fields = parameters(urn)
    cluster_count(urn, len(draws.lengths))
    if urn.num_colours != draws.num_colours:
        raise ValueError(
            f"The urn has {urn.num_colours} colours, but the data has {draws.num_colours} "
            "categories. To include some never observed, list them in categories=."
        )
    shared = urn.batch_shape in ((), (1,))
    if not shared and mesh is not None and flat_mesh(mesh).is_multi_process:
        raise ValueError("Across processes, Sequences need one urn shared by all clusters.")
    task = Task(same_b0=shared, same_totals=shared, in_range=is_surely_in_range(urn))
    return Likelihood.of(draws, task, mesh=mesh)(_squeezed(fields))


def predictive_means(urn: AnyUrn, draws: ArrayLike) -> Array:
    """Return psi_0 .. psi_N, where psi_n[i] = P(draw n + 1 is i | the first n draws).

    Args:
        urn: its leading axes broadcast against those of `draws`.
        draws: colour codes, shape (..., steps). A code out of range is an error, or under `jit`
            makes every later psi NaN.

    Returns:
        An array of shape (..., steps + 1, k).

    Example:
        >>> print(rp.predictive_means(rp.Urn(2, 0, [1, 1]), [0, 1]).tolist())
        [[0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """
    fields, inputs, batch_shape = as_rows(urn, draws, None)
    means = _predictive_means(fields, inputs)
    return means.reshape(*batch_shape, *means.shape[1:])


@jax.jit
def _predictive_means(urn: Parameters, inputs: Inputs) -> Array:
    def path(urn: Parameters, inputs: Inputs) -> Array:
        state, means = step.filter_path(urn, inputs)
        means = jnp.concatenate([means, step.predictive(urn, state, Inputs())[None]])
        first = jnp.append(~is_colour(inputs.codes, len(urn.b0)), True).argmax()
        return jnp.where((jnp.arange(len(means)) > first)[:, None], jnp.nan, means)

    return over_rows(path, urn, inputs)


@jax.jit
def _sum(values: Array) -> Array:
    return scalar_in_float64(lambda values, _: values.sum(), values, None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of some `Sequences`, which it holds as its route needs them.

    Call it with an urn whose fields are shared or have a row for each cluster. With covariates, add
    a `table` of `Inputs`, which has a row for each of their distinct rows.

    Attributes:
        lanes: the draws in lanes, if the route takes them so.
        padded, rows: otherwise a row of codes for each cluster, and each draw's row in the table.
            `fused_if_valid` may have both, and then leaves an urn out of range to `forward`.
        slots: for terms by step, each draw's place in either. None if the order is the same.
    """

    route: Route = dataclasses.field(metadata={"static": True})
    task: Task = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})
    lanes: Any = None
    padded: Any = None
    rows: Any = None
    slots: Any = None

    @classmethod
    def of(
        cls,
        data: Ragged,
        task: Task,
        rows: np.ndarray | None = None,
        mesh: Mesh | None = None,
        whole: Ragged | None = None,
    ) -> "Likelihood":
        """Arrange the data. If they begin the clusters of a `whole`, they may take its shapes."""
        check_mesh(mesh)
        task = task._replace(calls="many").on(data, mesh)
        route, otherwise = choose_route(task), choose_route(task._replace(same_totals=False))
        by_cluster = not task.same_b0 or rows is not None
        # Only what decides the code is kept, so that similar data share it.
        task = Task(
            in_range=task.in_range, by_step=task.by_step, inputs=task.inputs, valid_codes=True
        )
        if route not in ("forward", "scan"):
            lanes = packing.lanes_of(data, by_cluster, rows, mesh, whole)
            slots = packing.places(data, by_cluster) if task.by_step else None
            pads = route == "fused_if_valid" and otherwise == "forward" and mesh is None
            padded = Inputs(*packing.pad(data)) if pads else None
            return cls(route, task, lanes=lanes, padded=padded, slots=slots)
        if spans_processes(mesh):
            raise ValueError("With these inputs by step, Sequences cannot span processes.")
        codes, mask = packing.pad(data)
        slots = (
            packing.padded_places(data) if task.by_step and mask.size > len(data.codes) else None
        )
        rows = None if rows is None else packing.in_rows(data, rows)
        return cls(route, task, mesh, padded=Inputs(codes, mask), rows=rows, slots=slots)

    @property
    def size(self) -> int:
        """The slots that one evaluation passes over."""
        return (self.padded.codes if self.lanes is None else self.lanes.gaps).size

    @jax.jit
    def __call__(self, urn: Parameters, table: Inputs = Inputs()) -> Array:  # noqa: B008 (immutable)
        """Return the sum, or by step the terms in the order of the data's codes."""
        if unplanned := table.given - self.task.inputs:
            raise TypeError(f"The route was chosen for a task without {sorted(unplanned)}.")
        if self.lanes is None:
            inputs = jax.tree.map(lambda x: x[self.rows], table)
            inputs = inputs._replace(codes=self.padded.codes, mask=self.padded.mask)
            values = by_row_on(self.mesh, urn, inputs, self.task)
            if not self.task.by_step:
                return _sum(values)
        elif self.task.by_step:
            terms = fused.log_terms if self.route == "fused" else packed.log_terms
            values = in_float64(terms, urn, self.lanes, table.factors)
        else:
            return _sum_in_lanes(self.route, urn, table.factors, self.lanes, self.padded)
        if self.slots is None:
            return values.ravel()
        return values.ravel().at[self.slots].get(unique_indices=True, mode="promise_in_bounds")


def log_terms_of_each(
    urns: Iterable[tuple[Parameters, Inputs]], data: Ragged, rows: Any, wanted: Any = slice(None)
) -> Iterator[np.ndarray]:
    """For each urn and table in turn, yield log psi of the draws `data.codes[wanted]`.

    The urns are in NumPy, and each field has a row for each cluster, or one.
    """
    on_host = host.LogTerms(data, rows, wanted)
    for urn, table in urns:
        task = Task(in_range=urn.beta.max() <= 1, by_step=True, calls="once", inputs=table.given)
        terms = on_host(urn, table.factors) if choose_route(task.on(data)) == "host" else None
        if terms is None:
            with jax.enable_x64(True):
                likelihood = Likelihood.of(data, task._replace(in_range=False), rows)
                arguments = jax.tree.map(np.array, (_squeezed(urn), table))
                terms = np.asarray(likelihood(*arguments))[wanted]
        yield terms


def _squeezed(urn: Parameters) -> Parameters:
    """Return the urn without any cluster axis of length 1."""
    return urn.each(lambda x, rank: x[0] if x.ndim > rank and len(x) == 1 else x)


def _sum_in_lanes(
    route: Route, urn: Parameters, factors: Array | None, lanes: Packed, padded: Inputs | None
) -> Array:
    def total(floats: tuple[Parameters, Array | None], data: tuple[Packed, Inputs | None]) -> Array:
        (urn, factors), (lanes, padded) = floats, data
        if route == "packed":
            return packed.log_terms(urn, lanes, factors).sum()
        if factors is not None:
            return fused.value_with_factors(urn, lanes, factors)
        general = jax.tree_util.Partial(_in_any_regime, lanes, padded)
        return fused.log_likelihood(route == "fused_if_valid", urn, lanes, general)

    if lanes.mesh is None:
        return scalar_in_float64(total, (urn, factors), (lanes, padded))

    def share(*arguments: Any) -> Array:
        return scalar_in_float64(total, *jax.tree.map(lambda x: x[0], arguments))[None]

    count, local = len(lanes.gaps), dataclasses.replace(lanes, mesh=None)
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), (urn, factors))
    return over_clusters(share, lanes.mesh, copies, (local, None)).sum()


def _in_any_regime(lanes: Packed, padded: Inputs | None, urn: Parameters) -> Array:
    if padded is None:
        return packed.log_terms(urn, lanes).sum()
    return by_row(urn, padded, Task(valid_codes=True)).sum()
