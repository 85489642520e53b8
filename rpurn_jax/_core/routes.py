"""The choice of a route to the likelihood, for every caller.

`step.py` defines the likelihood. Each other route is quicker for some tasks, and is chosen only if
it knows every input of the task. What none of them knows goes to the scan.
"""

from typing import Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from rpurn_jax._core import adjoint, forward, fused, generalised, host, packed
from rpurn_jax._core.devices import (
    platform_of,
    spans_processes,
)
from rpurn_jax._core.precision import stays_in_float32
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.urn import AnyUrn

Route = Literal[
    "host", "fused", "fused_if_valid", "generalised", "forward", "adjoint", "packed", "scan"
]

# Up to so many draws, NumPy has found a mode before anything would have been compiled.
_HOST_DRAWS = 200_000
# `forward` pays for each slot of a padded array, and for each colour there. Past these, for each
# draw, `packed` should be the quicker. The limits are estimates from the cost of each a draw.
_MOST_PADDING, _MOST_CELLS = 12, 400
# For terms one by one, it is preferred to `fused` up to so many.
_FEW_CELLS = 12


class Task(NamedTuple):
    """What is known of a likelihood before it is computed. A caller gives the first group.

    Attributes:
        same_b0: the clusters share b0, and everything else.
        same_totals: they differ in p0 at most.
        in_range: beta <= 1 and b0 > 0 for sure.
        starts_empty: B0 is None for sure.
        by_step, by_cluster: each draw's term, or each cluster's sum, is wanted.
        calls: how often it will be computed: "once" for each urn, a "few" times, or "many".
        inputs: the names of the `Inputs` that are given.
        valid_codes: every code is a colour for sure.
        num_draws, padding: for `Sequences`, their draws, and the slots for each once padded.
    """

    same_b0: bool = False
    same_totals: bool = False
    in_range: bool = False
    starts_empty: bool = False
    by_step: bool = False
    calls: Literal["once", "few", "many"] = "many"
    inputs: frozenset[str] = frozenset()
    valid_codes: bool = False
    by_cluster: bool = False

    num_colours: int = 0
    num_draws: int | None = None
    padding: float = 1
    platform: str = "cpu"
    across_processes: bool = False
    on_mesh: bool = False

    def on(self, data: Ragged, mesh: Mesh | None = None) -> "Task":
        """Return the task with the facts of these data."""
        return self._replace(
            num_colours=data.num_colours,
            num_draws=len(data.codes),
            padding=len(data.lengths) * data.lengths.max(initial=0) / max(len(data.codes), 1),
            platform=platform_of(mesh),
            across_processes=spans_processes(mesh),
            on_mesh=mesh is not None,
        )


def choose_route(task: Task) -> Route:
    """Return the quickest route that serves the task."""
    if stays_in_float32():
        return "scan"
    cells = task.num_colours * task.padding
    is_local = task.platform == "cpu" and not task.across_processes
    is_dense = task.padding <= _MOST_PADDING and cells <= _MOST_CELLS
    can_forward = is_local and is_dense and task.inputs <= forward.INPUTS
    general: Route = "forward" if can_forward else "packed"
    last: Route = "adjoint" if task.inputs <= adjoint.INPUTS and not task.by_step else "scan"
    if task.num_draws is None:
        return general if can_forward or task.inputs <= packed.ARRAY_INPUTS else last

    is_brief = task.calls == "once" or (task.calls == "few" and task.num_draws <= _HOST_DRAWS)
    known = host.INPUTS_IF_EMPTY if task.starts_empty else host.INPUTS
    if is_brief and task.in_range and task.inputs <= known:
        return "host"
    if task.same_totals and not task.by_cluster and task.inputs <= fused.INPUTS:
        if not task.by_step and "factors" not in task.inputs:
            return "fused" if task.in_range else "fused_if_valid"
        if task.in_range and task.starts_empty and not (can_forward and cells <= _FEW_CELLS):
            return "fused"
    if can_forward or task.inputs <= packed.SEQUENCE_INPUTS:
        return general
    is_plain = task.in_range and task.starts_empty and not task.on_mesh
    # With a memory for each of many like clusters, `adjoint` takes half the time.
    suits_adjoint = last == "adjoint" and not task.same_totals and cells <= _FEW_CELLS
    can_generalise = is_plain and task.inputs <= generalised.INPUTS
    return "generalised" if can_generalise and not suits_adjoint else last


def is_surely_in_range(urn: AnyUrn) -> bool:
    """Return whether values on the host show it, which saves compiling a route for other urns."""
    fields = jax.tree.leaves(urn)
    if not all(isinstance(x, np.ndarray) and x.size for x in fields):
        return False
    return bool(urn.beta.max() <= 1 and urn.b0.min() > 1e-6 and max(x.max() for x in fields) < 1e6)
