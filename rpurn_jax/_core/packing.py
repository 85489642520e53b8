"""Arranging clusters of unequal lengths on the device: in lanes, or padded into an array.

Sorted by colour, cluster and time, all draws form one first-order recurrence. It is cut into
lanes of equal depth that advance side by side. A lane holds draws of one *cell* only: a colour,
or a colour within a cluster. So a parameter is looked up once a lane, not once a draw.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rpurn_jax._core.devices import flat_mesh, platform_of
from rpurn_jax._core.effects import Context
from rpurn_jax._core.ragged import Ragged, clusters_and_steps, in_rows, time_between

# The rows handled at once, and a width at which they stay in a processor's cache.
BLOCK_ROWS = 16
_CPU_LANES = 384
# An accelerator wants as many lanes as it has threads.
_ACCELERATOR_LANES = 65_536
# Past so many draws, sweeping the empty slots of a whole takes longer than compiling.
_MOST_SHARED = 150_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Draws in lanes. With a mesh, every array gains a leading axis over devices.

    Attributes:
        gaps: (depth, lanes), the steps since the cluster last drew this colour. It is 0 for the
            first time, and -1 where a lane is not filled.
        steps: (depth, lanes), the number of earlier draws in the cluster.
        colour, cluster: (lanes,), each lane's cell.
        spans: (lanes,), the sum of each lane's gaps, or 0 if it has a first time or is not full.
        reach: reach[n] clusters have more than n draws.
        num_draws: the sum of `reach`, which for one long cluster would cost as much as the sweep.
        gap_bound: above every gap.
        join_rounds: 2 ** join_rounds lanes hold the largest cell.
        rows: (depth, lanes), with covariates, each draw's row in the table of their factors.
        sources: (depth, lanes), with a reinforcement, the row in its table of the cluster's last
            draw of this colour.
        elapsed: (depth, lanes), with a clock, the time since that draw.
        colourless: with either, the lanes of the same draws, taken as all of one colour.
    """

    gaps: Any
    steps: Any
    colour: Any
    cluster: Any
    spans: Any
    reach: Any
    num_draws: Any
    gap_bound: int = dataclasses.field(metadata={"static": True})
    join_rounds: int = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})
    rows: Any = None
    sources: Any = None
    elapsed: Any = None
    colourless: Any = None


class _Extent(NamedTuple):
    draws: int
    cells: int
    longest: int


def bucket(size: int) -> int:
    """Round a size up, so that similar data share compiled code: coarsely where that is cheap."""
    grain = 1 << max((size - 1).bit_length() - (0 if size <= 128 else 3), 0)
    return -(-size // grain) * grain


def pack(data: Ragged, by_cluster: bool = False, mesh: Mesh | None = None) -> Packed:
    """Return the data's lanes, on the device. They are made once for each set of options."""
    if mesh is not None:
        return _kept(data, _pack_shares, by_cluster, flat_mesh(mesh))
    return _kept(data, _lanes, by_cluster)


def lanes_of(
    data: Ragged,
    by_cluster: bool,
    context: Context,
    mesh: Mesh | None = None,
    whole: Ragged | None = None,
) -> Packed:
    """As `pack`, with any context, which is given in the order of the codes and needs `by_cluster`.

    Data that begin the clusters of a small `whole` take its lanes, and so compile nothing new.
    """
    if not context.inputs:
        if whole is None or len(whole.codes) > _MOST_SHARED or not by_cluster or mesh is not None:
            return pack(data, by_cluster, mesh)
        return _shortened(pack(whole, True), data.lengths)
    lanes = _with_context(data, context, mesh)
    if context.inputs == {"factors"}:
        return lanes
    colourless = _with_context(data._colourless, context._replace(factor_rows=None), mesh)
    return dataclasses.replace(lanes, colourless=colourless)


def _with_context(data: Ragged, context: Context, mesh: Mesh | None) -> Packed:
    packed, fields = pack(data, True, mesh), {}
    with jax.core.eval_context():
        draws = data.starts[np.asarray(packed.cluster)][..., None, :] + np.asarray(packed.steps)
        back = np.maximum(np.asarray(packed.gaps), 0)
        if context.factor_rows is not None:
            fields["rows"] = context.factor_rows.astype(np.int32)[draws]
        if context.reinforcement_rows is not None:
            fields["sources"] = context.reinforcement_rows.astype(np.int32)[draws - back]
        if context.gaps is not None:
            fields["elapsed"] = time_between(context.gaps, draws, back)
        return dataclasses.replace(packed, **jax.device_put(fields, mesh and packed.steps.sharding))


def places(data: Ragged, by_cluster: bool) -> jax.Array:
    """Return where each draw stands in the flattened lanes of `pack`."""
    return _kept(data, _places, by_cluster)


def _shortened(packed: Packed, lengths: np.ndarray) -> Packed:
    """Empty lanes by cluster of the draws after each length."""
    lanes = jax.tree.map(np.asarray, packed)
    kept = (lanes.gaps >= 0) & (lanes.steps < lengths[lanes.cluster])
    ended = np.bincount(lengths, minlength=len(lanes.reach) + 1).cumsum()[:-1]
    emptied = dataclasses.replace(
        lanes,
        gaps=np.where(kept, lanes.gaps, np.int32(-1)),
        spans=lanes.spans * kept.all(0),
        reach=(len(lengths) - ended).astype(np.int32),
        num_draws=np.int32(lengths.sum()),
    )
    return jax.device_put(emptied)


def pad(data: Ragged) -> tuple[jax.Array, jax.Array]:
    """Return the codes with a row for each cluster, and the mask of those that are draws."""
    return _kept(data, _padded)


def padded_places(data: Ragged) -> jax.Array:
    """Return where each draw stands in the flattened codes of `pad`."""
    return _kept(data, _padded_places)


def _padded(data: Ragged) -> tuple[jax.Array, jax.Array]:
    return jax.device_put(
        (in_rows(data, data.codes), in_rows(data, np.ones(len(data.codes), bool)))
    )


def _padded_places(data: Ragged) -> jax.Array:
    clusters, steps = clusters_and_steps(data)
    return jax.device_put((clusters * data.lengths.max(initial=0) + steps).astype(np.int32))


def _kept(data: Ragged, make: Callable[..., Any], *options: Any) -> Any:
    key = make, *options, jax.default_device.value
    if key not in data._layouts:
        # These arrays outlive any trace that happens to ask for them first.
        with jax.core.eval_context():
            data._layouts[key] = make(data, *options)
    return data._layouts[key]


def _lanes(data: Ragged, by_cluster: bool) -> Packed:
    return jax.device_put(arrange(data, by_cluster)[0])


def _places(data: Ragged, by_cluster: bool) -> jax.Array:
    packed, order, slots = arrange(data, by_cluster)
    lane, row = np.divmod(slots, len(packed.gaps))
    flat = np.empty(len(slots), np.int32)
    flat[order] = row * packed.gaps.shape[1] + lane
    return jax.device_put(flat)


def arrange(
    data: Ragged, by_cluster: bool, common: _Extent | None = None, mesh: Mesh | None = None
) -> tuple[Packed, np.ndarray, np.ndarray]:
    """Return the lanes on the host, and where draws went: draw `order[i]` to `slots[i]`.

    Slots count along each lane in turn. Data arranged with one `common` extent get equal shapes.
    The lanes suit the devices of the `mesh`, or else the default device.
    """
    extent = common or _extent(data, by_cluster)
    sizes = data.counts.T if by_cluster else data.counts.sum(0)[:, None]
    depth = _depth(extent, platform_of(mesh))
    lanes_by_cell = -(-sizes.ravel() // depth)
    # The bound depends on the data's size alone. Only large data gain by the true count.
    width = extent.draws // depth + extent.cells
    exact = common is None and width > 8 * _CPU_LANES
    width = bucket(int(lanes_by_cell.sum()) if exact else width)

    order = np.argsort(data.codes, kind="stable")
    steps = np.arange(len(order), dtype=np.int32)
    steps -= np.repeat(data.starts.astype(np.int32), data.lengths)
    steps = steps[order]
    gaps = np.diff(steps, prepend=np.int32(0))
    runs = data.counts.T[data.counts.T > 0]
    gaps[np.cumsum(runs) - runs] = 0
    unfilled = lanes_by_cell * depth - sizes.ravel()
    slots = np.repeat(np.cumsum(unfilled) - unfilled, sizes.ravel())
    slots += np.arange(len(order))

    def in_lanes(values: np.ndarray, filler: int) -> np.ndarray:
        flat = np.full(width * depth, filler, np.int32)
        flat[slots] = values
        return np.ascontiguousarray(flat.reshape(width, depth).T)

    cell = np.zeros(width, np.int32)
    cell[: lanes_by_cell.sum()] = np.repeat(np.arange(sizes.size), lanes_by_cell)
    colour, cluster = np.divmod(cell, max(sizes.shape[1], 1))
    span = max(_power_of_two(extent.longest), 128)
    ended = np.cumsum(np.bincount(data.lengths, minlength=span + 1))[:span]
    largest_gap = span if common else max(int(gaps.max()) + 1, 4096)
    longest_cell = extent.longest if exact else span
    gaps = in_lanes(gaps, -1)
    packed = Packed(
        gaps=gaps,
        steps=in_lanes(steps, 0),
        colour=colour,
        cluster=cluster,
        spans=gaps.sum(0, np.int32) * (gaps.min(0) > 0),
        reach=(len(data.lengths) - ended).astype(np.int32),
        num_draws=np.int32(len(order)),
        gap_bound=min(_power_of_two(largest_gap), span),
        join_rounds=(min(width, longest_cell // depth) if by_cluster else width).bit_length(),
    )
    return packed, order, slots


def _extent(data: Ragged, by_cluster: bool) -> _Extent:
    cells = data.num_colours * (len(data.lengths) if by_cluster else 1)
    return _Extent(len(data.codes), cells, int(data.lengths.max(initial=1)))


def _depth(extent: _Extent, platform: str) -> int:
    # Each cell leaves half a lane empty on average.
    lanes = _CPU_LANES if platform == "cpu" else _ACCELERATOR_LANES
    wanted = min(max(extent.draws // lanes, BLOCK_ROWS), extent.draws // (3 * extent.cells))
    return _power_of_two(max(wanted, 4))


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _pack_shares(data: Ragged, by_cluster: bool, mesh: Mesh) -> Packed:
    """Give each of this process's devices whole clusters, with about equal numbers of draws."""
    marks = np.linspace(0, len(data.codes), len(mesh.local_devices) + 1)
    cuts = np.searchsorted(data.starts + data.lengths / 2, marks)
    offsets = np.append(data.starts, len(data.codes))
    shares = [
        Ragged(data.codes[offsets[first] : offsets[end]], data.lengths[first:end], data.num_colours)
        for first, end in itertools.pairwise(cuts)
    ]
    extents = np.array([_extent(share, by_cluster) for share in shares]).max(0)
    if mesh.is_multi_process:
        extents = multihost_utils.process_allgather(extents).max(0)
    parts = [arrange(share, by_cluster, _Extent(*extents.tolist()), mesh)[0] for share in shares]
    for part, first in zip(parts, cuts, strict=False):
        part.cluster[:] = np.minimum(part.cluster + first, len(data.lengths) - 1)
    sharding = NamedSharding(mesh, PartitionSpec("clusters"))
    packed = jax.tree.map(
        lambda *arrays: jax.make_array_from_process_local_data(sharding, np.stack(arrays)), *parts
    )
    return dataclasses.replace(packed, mesh=mesh)
