"""Spreading clusters over the devices of a mesh, and exchanging summaries between its processes.

Every process must make the same calls in the same order, since each call waits for all of them.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)
from jax.tree_util import Partial

from rpurn_jax._errors import check_type

T = TypeVar("T")

# Most summaries fit in this many bytes, and so share one compiled exchange.
_FIRST_BYTES = 2**14
_SIZE_BYTES = 8


def check_mesh(mesh: Mesh | None) -> None:
    check_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh")


def flat_mesh(mesh: Mesh) -> Mesh:
    """Return the mesh's devices along one axis, whatever its own axes are."""
    check_mesh(mesh)
    return Mesh(np.ravel(mesh.devices), ("clusters",))


def over_clusters(function: Callable[..., Any], mesh: Mesh | None, *arguments: Any) -> Any:
    """Apply `function`, whose inputs and outputs all lead with clusters, a share on each device.

    The last cluster is repeated until the count divides evenly. Any array that all the clusters
    share must be bound to the function by `Partial`.
    """
    if mesh is None:
        return function(*arguments)
    count = len(jax.tree.leaves(arguments)[0])
    if count % mesh.size:
        rows = np.minimum(np.arange(count + -count % mesh.size), count - 1)
        arguments = jax.tree.map(lambda x: jnp.asarray(x)[rows], arguments)
    on = mesh_for(mesh, arguments)
    split = PartitionSpec(on.axis_names)
    sharded = jax.shard_map(
        lambda function, arguments: function(*arguments),
        mesh=on,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    function = function if isinstance(function, Partial) else Partial(function)
    return jax.tree.map(lambda x: x[:count], jax.jit(sharded)(function, arguments))


def mesh_for(mesh: Mesh, arguments: Any) -> Mesh:
    """Return the mesh's devices, under the names that the context or the arguments give them."""
    ambient = _ambient_mesh(arguments)
    if ambient.empty:
        return flat_mesh(mesh)
    if ambient.manual_axes:
        raise ValueError("mesh cannot be given inside jax.shard_map, which has its own devices.")
    if ambient.size != mesh.size:
        raise ValueError(
            f"mesh has {mesh.size} devices, but the arguments or jax.set_mesh have {ambient.size}."
        )
    return Mesh(mesh.devices.reshape(ambient.axis_sizes), ambient.axis_names, ambient.axis_types)


def with_auto_axes(function: Callable[..., T]) -> Callable[..., T]:
    """Let the compiler choose the shardings inside a function, even on a mesh with explicit axes.

    Those are the default of `jax.make_mesh`, and loops cannot carry them. A result is sharded as
    the first axis of any argument that is as long, or by clusters if the function takes a mesh.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> T:
        mesh = _ambient_mesh((arguments, options))
        if not mesh.explicit_axes:
            return function(*arguments, **options)
        leaves, structure = jax.tree.flatten((arguments, options))
        types = [jax.typeof(x) for x in leaves if isinstance(x, jax.Array)]
        by_length = {x.shape[0]: x.sharding.spec[0] for x in types if x.ndim and x.sharding.spec[0]}
        spreads = any(isinstance(x, Mesh) for x in leaves)

        def placed(x: jax.Array) -> jax.Array:
            axes = mesh.explicit_axes if spreads and x.ndim and not len(x) % mesh.size else None
            spec = PartitionSpec(*(by_length.get(size, axes) for size in x.shape[:1]))
            return jax.reshard(x, NamedSharding(mesh, spec))

        auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with use_abstract_mesh(auto):
            # On automatic axes, this changes an array's type and moves nothing.
            leaves = [
                jax.reshard(x, PartitionSpec()) if isinstance(x, jax.Array) else x for x in leaves
            ]
            arguments, options = jax.tree.unflatten(structure, leaves)
            results = function(*arguments, **options)
        with use_abstract_mesh(mesh):
            return jax.tree.map(placed, results)

    return wrapped


def _ambient_mesh(arguments: Any) -> AbstractMesh:
    """Return the context's mesh, or else any argument's. It is empty if there is none."""
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    meshes = [get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return next((x for x in meshes if not x.empty), meshes[0])


def platform_of(mesh: Mesh | None) -> str:
    """Return the platform of the mesh's devices, or else of the default device."""
    device = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    # The default device may be given by the name of its platform.
    return getattr(device, "platform", device) or jax.default_backend()


def process_numbers(mesh: Mesh | None) -> list[int]:
    """Return the processes that hold the mesh's devices, in order. With no mesh, it is this one."""
    if mesh is None:
        return [jax.process_index()]
    return sorted({device.process_index for device in mesh.devices.flat})


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and len(process_numbers(mesh)) > 1


def own_place(mesh: Mesh | None) -> int:
    """Return where this process's value stands in what `gathered` returns."""
    return process_numbers(mesh).index(jax.process_index()) if spans_processes(mesh) else 0


def gathered(value: T, mesh: Mesh | None) -> list[T]:
    """Return every process's value, in the order of the processes.

    A value is anything that pickles, such as a tree of NumPy arrays and labels. It travels as
    bytes, so shapes may differ, and no number is rounded where JAX has only 32 bits.
    """
    if mesh is None or not spans_processes(mesh):
        return [value]
    values = _gathered(value, mesh)
    for number, received in zip(process_numbers(mesh), values, strict=True):
        if isinstance(received, _Failure):
            raise _known_to_all(ValueError(f"Process {number} stopped with {received.words}"))
    return values


def summed(values: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    """Sum over the last axis, and over the processes. All get the very same numbers."""
    return np.sum(gathered(values.sum(-1), mesh), 0)


def own_generator(shared: np.random.Generator, mesh: Mesh | None) -> np.random.Generator:
    """Return a generator for this process alone, and leave the shared one alike in all."""
    if not spans_processes(mesh):
        return shared
    return np.random.default_rng([int(shared.integers(2**63)), own_place(mesh)])


@contextlib.contextmanager
def failing_together(mesh: Mesh | None) -> Iterator[None]:
    """Raise one process's error in all of them, so that none is left waiting for it.

    The others learn of it when they next call `gathered`, or else at the end of the block.
    """
    try:
        yield
        gathered(None, mesh)
    except Exception as error:
        if mesh is not None and spans_processes(mesh) and not hasattr(error, "_known_to_all"):
            _gathered(_Failure(f"{type(error).__name__}: {error}"), mesh)
            _known_to_all(error)
        raise


def gathered_from(compute: Callable[[], T], mesh: Mesh | None) -> list[T]:
    """Gather what each process computes. If one fails, all raise."""
    with failing_together(mesh):
        return gathered(compute(), mesh)


class _Failure(NamedTuple):
    words: str


def _known_to_all(error: Exception) -> Exception:
    vars(error)["_known_to_all"] = True
    return error


def _gathered(value: Any, mesh: Mesh) -> list:
    body = pickle.dumps(value, protocol=5)
    message = len(body).to_bytes(_SIZE_BYTES) + body
    rows = _exchanged(message, _FIRST_BYTES, mesh)
    ends = [_SIZE_BYTES + int.from_bytes(row[:_SIZE_BYTES].tobytes()) for row in rows]
    if max(ends) > _FIRST_BYTES:
        rows = _exchanged(message, 1 << (max(ends) - 1).bit_length(), mesh)
    return [pickle.loads(row[_SIZE_BYTES:end].data) for row, end in zip(rows, ends, strict=True)]


def _exchanged(message: bytes, size: int, mesh: Mesh) -> np.ndarray:
    """Return a row for each process: its message, cut or padded to `size` bytes."""
    of_process = {device.process_index: device for device in mesh.devices.flat}
    line = Mesh(np.array([of_process[x] for x in process_numbers(mesh)]), ("processes",))
    row = np.frombuffer(message[:size].ljust(size, b"\0"), np.uint8)
    rows = jax.make_array_from_callback(
        (line.size, size), NamedSharding(line, PartitionSpec("processes")), lambda _: row[None]
    )
    with jax.set_mesh(line):
        return np.asarray(_to_all(line)(rows).addressable_data(0))


@functools.cache
def _to_all(line: Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda rows: rows, out_shardings=NamedSharding(line, PartitionSpec()))
