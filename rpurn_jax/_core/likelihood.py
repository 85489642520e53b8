"""The exact sequential likelihood, of an array or of `Sequences`, and the psi behind it."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import fused, generalised, host, loops, packed, packing
from rpurn_jax._core.arguments import check_flag
from rpurn_jax._core.devices import check_mesh, over_clusters, spans_processes, with_auto_axes
from rpurn_jax._core.effects import Context, Effects
from rpurn_jax._core.inputs import check_sequences
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.paths import by_row, by_row_on, path_log_likelihoods
from rpurn_jax._core.precision import in_float64, scalar_in_float64
from rpurn_jax._core.ragged import Ragged, in_rows
from rpurn_jax._core.routes import Route, Task, choose_route, is_surely_in_range
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters, check_urn, cluster_count, parameters


def log_likelihood(
    urn: AnyUrn,
    draws: ArrayLike | Ragged,
    *,
    lengths: ArrayLike | None = None,
    by_cluster: bool = False,
    mesh: Mesh | None = None,
    p0: ArrayLike | None = None,
    reinforcement: ArrayLike | None = None,
    retention: ArrayLike | None = None,
) -> Array:
    """Return the sum of log psi_n[draw n + 1] over all steps and clusters.

    An impossible draw gives -inf. A code or a length out of range is an error, or -inf when traced.
    A float32 urn gives a float32 result, but the work between them is in float64.

    Args:
        urn: shared by the clusters, or with parameters for each.
        draws: colour codes of shape (..., steps), or `Sequences`, whose lengths may differ.
        lengths: for an array, each row's number of draws. Codes and inputs past it are ignored.
        by_cluster: return each cluster's own sum.
        mesh: devices to spread the clusters over. Where it spans processes, each passes its own
            `Sequences`, or all pass one global array.
        p0, reinforcement, retention: inputs by step, as in `simulate`. For `Sequences`, the steps
            are those of the longest cluster, or each input has a row for each of `draws.codes`.

    Returns:
        A scalar, or by cluster an array with the leading axes of the draws. `jax.grad` can
        differentiate it in the urn and in the inputs by step.

    Example:
        >>> urn = rp.Urn(alpha=1, beta=0.5, b0=[1, 1])
        >>> print(f"{np.exp(rp.log_likelihood(urn, [0, 0])):.4f}")  # 1/2, and then 2/3
        0.3333
        >>> each = rp.log_likelihood(urn, [[0, 0], [1, -1]], lengths=[2, 1], by_cluster=True)
        >>> print(np.exp(each).round(4))
        [0.3333 0.5   ]
    """
    check_flag("by_cluster", by_cluster)
    check_mesh(mesh)
    check_urn(urn)
    by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
    shared = urn.batch_shape in ((), (1,))
    if isinstance(draws, Ragged):
        check_sequences(urn, draws, lengths)
        cluster_count(urn, len(draws.lengths))
        if spans_processes(mesh) and (by_cluster or by_step.given or not shared):
            raise ValueError(
                "Across processes, Sequences need one urn shared by all clusters, and take neither "
                "by_cluster nor inputs by step. Pass one global array, with lengths."
            )
    if not isinstance(draws, Ragged) or by_step.given:
        values = path_log_likelihoods(urn, draws, lengths, by_step, mesh)
        return values if by_cluster else _sum(values)
    fields = parameters(urn)
    task = Task(
        same_b0=shared,
        same_totals=shared and (fields.B0 is None or fields.beta.shape[-1] == 1),
        in_range=is_surely_in_range(urn),
        by_cluster=bool(by_cluster),
    )
    return Likelihood.of(draws, task, mesh=mesh)(_squeezed(fields))


@jax.jit
@with_auto_axes
def _sum(values: Array) -> Array:
    return scalar_in_float64(lambda values, _: values.sum(), values, None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of some `Sequences`, which it holds as its route needs them.

    Call it with an urn whose fields are shared or have a row for each cluster. If the draws have a
    `Context`, add its `Effects`.

    Attributes:
        lanes: the draws in lanes, if the route takes them so.
        padded, context: otherwise the codes and their context, with a row for each cluster.
            `fused_if_valid` may have both, and then leaves an urn out of range to `forward`.
        slots: for terms by step, each draw's place in either. None if the order is the same.
        num_clusters: for sums by cluster from lanes, how many there are.
    """

    route: Route = dataclasses.field(metadata={"static": True})
    task: Task = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})
    lanes: Any = None
    padded: Any = None
    context: Any = None
    slots: Any = None
    num_clusters: int | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def of(
        cls,
        data: Ragged,
        task: Task,
        context: Context = Context(),  # noqa: B008 (immutable)
        mesh: Mesh | None = None,
        whole: Ragged | None = None,
    ) -> "Likelihood":
        """Arrange the data. If they begin the clusters of a `whole`, they may take its shapes."""
        check_mesh(mesh)
        task = task._replace(calls="many").on(data, mesh)
        route, otherwise = choose_route(task), choose_route(task._replace(same_totals=False))
        by_cluster = task.by_cluster or not task.same_b0 or bool(context.inputs)
        # Only what decides the code is kept, so that similar data share it.
        task = Task(
            in_range=task.in_range,
            by_step=task.by_step,
            inputs=task.inputs,
            valid_codes=True,
            by_cluster=task.by_cluster,
        )
        if route not in ("forward", "adjoint", "scan"):
            lanes = packing.lanes_of(data, by_cluster, context, mesh, whole)
            slots: Any = packing.places(data, by_cluster) if task.by_step else None
            if task.by_step and route == "generalised":
                slots = slots, packing.places(data._colourless, True)
            pads = route == "fused_if_valid" and otherwise == "forward" and mesh is None
            padded = Inputs(*packing.pad(data)) if pads else None
            count = len(data.lengths) if task.by_cluster else None
            return cls(route, task, lanes=lanes, padded=padded, slots=slots, num_clusters=count)
        if spans_processes(mesh):
            raise ValueError(
                "With these inputs by step, or in float32 only, Sequences cannot span processes."
            )
        codes, mask = packing.pad(data)
        slots = (
            packing.padded_places(data) if task.by_step and mask.size > len(data.codes) else None
        )
        context = jax.tree.map(functools.partial(in_rows, data), context)
        return cls(route, task, mesh, padded=Inputs(codes, mask), context=context, slots=slots)

    @property
    def size(self) -> int:
        """The slots that one evaluation passes over."""
        return (self.padded.codes if self.lanes is None else self.lanes.gaps).size

    @jax.jit
    @with_auto_axes
    def __call__(self, urn: Parameters, effects: Effects = Effects()) -> Array:  # noqa: B008
        """Return the sum, each cluster's, or the terms in the order of the data's codes."""
        if unplanned := effects.inputs - self.task.inputs:
            raise TypeError(f"The route was chosen for a task without {sorted(unplanned)}.")
        urn, effects = loops.varying_like((urn, effects), (urn, effects))
        if self.route == "generalised":
            return _generalised(self, urn, effects)
        if self.lanes is None:
            inputs = effects.at(self.context)
            inputs = inputs._replace(codes=self.padded.codes, mask=self.padded.mask)
            values = by_row_on(self.mesh, urn, inputs, self.task)
            if not self.task.by_step:
                return values if self.task.by_cluster else _sum(values)
        elif self.task.by_step:
            terms = fused.log_terms if self.route == "fused" else packed.log_terms
            values = in_float64(terms, urn, self.lanes, effects.factors)
        else:
            return _sum_in_lanes(self, urn, effects.factors)
        if self.slots is None:
            return values.ravel()
        return values.ravel().at[self.slots].get(unique_indices=True, mode="promise_in_bounds")


def log_terms_of_each(
    urns: Iterable[tuple[Parameters, Effects]], data: Ragged, context: Context, wanted: Any
) -> Iterator[np.ndarray]:
    """For each urn and its effects in turn, yield log psi of the draws `data.codes[wanted]`.

    The urns are in NumPy, and each field has a row for each cluster, or one.
    """
    on_host = host.LogTerms(data, context, wanted)
    for urn, effects in urns:
        task = Task(by_step=True, calls="once", inputs=effects.inputs)
        task = task._replace(in_range=urn.beta.max() <= 1, starts_empty=urn.B0 is None)
        terms = on_host(urn, effects) if choose_route(task.on(data)) == "host" else None
        if terms is None:
            with jax.enable_x64(True):
                likelihood = Likelihood.of(data, task._replace(in_range=False), context)
                arguments = jax.tree.map(np.array, (_squeezed(urn), effects))
                terms = np.asarray(likelihood(*arguments))[wanted]
        yield terms


def _squeezed(urn: Parameters) -> Parameters:
    """Return the urn without any cluster axis of length 1."""
    return urn.each(lambda x, rank: x[0] if x.ndim > rank and len(x) == 1 else x)


def _generalised(likelihood: Likelihood, urn: Parameters, effects: Effects) -> Array:
    lanes, clusters = likelihood.lanes, likelihood.num_clusters
    if likelihood.task.by_step:
        return in_float64(generalised.log_terms, urn, effects, lanes, likelihood.slots)
    widened = scalar_in_float64 if clusters is None else in_float64

    def total(floats: tuple[Parameters, Effects], lanes: Packed) -> Array:
        return generalised.log_likelihoods(*floats, lanes, clusters)

    return widened(total, (urn, effects), lanes)


def _sum_in_lanes(likelihood: Likelihood, urn: Parameters, factors: Array | None) -> Array:
    route, lanes, clusters = likelihood.route, likelihood.lanes, likelihood.num_clusters
    widened = scalar_in_float64 if clusters is None else in_float64

    def total(floats: tuple[Parameters, Array | None], data: tuple[Packed, Inputs | None]) -> Array:
        (urn, factors), (lanes, padded) = floats, data
        if route == "packed":
            terms = packed.log_terms(urn, lanes, factors)
            if clusters is None:
                return terms.sum()
            return jax.ops.segment_sum(terms.sum(0), lanes.cluster, clusters)
        if factors is not None:
            return fused.value_with_factors(urn, lanes, factors)
        general = jax.tree_util.Partial(_in_any_regime, lanes, padded)
        return fused.log_likelihood(route == "fused_if_valid", urn, lanes, general)

    if lanes.mesh is None:
        return widened(total, (urn, factors), (lanes, likelihood.padded))

    def share(*arguments: Any) -> Array:
        return widened(total, *jax.tree.map(lambda x: x[0], arguments))[None]

    count, local = len(lanes.gaps), dataclasses.replace(lanes, mesh=None)
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), (urn, factors))
    return over_clusters(share, lanes.mesh, copies, (local, None)).sum(0)


def _in_any_regime(lanes: Packed, padded: Inputs | None, urn: Parameters) -> Array:
    if padded is None:
        return packed.log_terms(urn, lanes).sum()
    return by_row(urn, padded, Task(valid_codes=True)).sum()
