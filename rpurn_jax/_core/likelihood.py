"""The exact sequential likelihood."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from rpurn_jax._core import kernel
from rpurn_jax._core.packing import Packed, arrange, pack
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.scan import along_paths, path_log_likelihood
from rpurn_jax._core.sharding import over_clusters
from rpurn_jax._core.terms import log_terms
from rpurn_jax._core.urn import Parameters, Urn, cluster_count, parameters


def log_likelihood(urn: Urn, draws: Any, *, mesh: Mesh | None = None) -> Array:
    """Return the sum of log psi_n[draw n + 1] over all steps and clusters.

    An impossible draw gives -inf. A code out of range is an error, or -inf when traced.

    Args:
        urn: shared by the clusters, or with parameters for each.
        draws: colour codes of shape (..., steps), or `Sequences`, which is many times faster.
        mesh: devices to spread the clusters over. Where it spans processes, each passes its own
            `Sequences`, or all pass one global array.
    """
    if not isinstance(draws, Ragged):
        return along_paths(path_log_likelihood, urn, draws, mesh).sum()
    fields = _shared_or_by_cluster(urn, draws)
    by_cluster = urn.batch_shape not in ((), (1,))
    if by_cluster and mesh is not None and mesh.is_multi_process:
        raise ValueError("Across processes, Sequences need one urn shared by all clusters.")
    if isinstance(urn.B0, np.ndarray) and not urn.B0.any() and not by_cluster:
        fields = fields._replace(B0=None)  # type: ignore[arg-type]
    route = "general" if by_cluster else "checked"
    return packed_log_likelihood(fields, pack(draws, by_cluster, mesh), route)


def log_probabilities(urns: Iterable[Urn], data: Ragged) -> Iterator[np.ndarray]:
    """For each urn in turn, yield log psi of every draw, in the order of `data.codes`."""
    packed, order, slots = arrange(data, by_cluster=True)
    lane, row = np.divmod(slots, len(packed.gaps))
    places = np.empty_like(slots)
    places[order] = row * packed.gaps.shape[1] + lane
    packed = jax.device_put(packed)
    for urn in urns:
        yield np.asarray(log_terms(_shared_or_by_cluster(urn, data), packed)).take(places)


def _shared_or_by_cluster(urn: Urn, data: Ragged) -> Parameters:
    """Return the urn's fields, each without a cluster axis or with one as long as the data's."""
    fields = parameters(urn)
    cluster_count(urn, len(data.lengths))
    if urn.num_colours != data.num_colours:
        raise ValueError(
            f"The urn has {urn.num_colours} colours, but the data has {data.num_colours} "
            "categories. To include some never observed, list them in categories=."
        )
    ranks = (0, 0, 1, 1)
    return Parameters(
        *(
            x[0] if x.ndim > rank and len(x) == 1 else x
            for x, rank in zip(fields, ranks, strict=True)
        )
    )


@functools.partial(jax.jit, static_argnames="route")
def packed_log_likelihood(urn: Parameters, packed: Packed, route: str) -> Array:
    """Return the log-likelihood of packed draws. B0 may be None.

    Args:
        route: "tuned" where the urn is known to be in the kernel's range, "checked" to find out
            at run time, or "general".
    """

    def total(urn: Parameters, packed: Packed) -> Array:
        return _general(urn, packed) if route == "general" else _tuned(route, urn, packed)

    if packed.mesh is None:
        return total(urn, packed)

    def share(*arguments: Any) -> Array:
        return total(*jax.tree.map(lambda x: x[0], arguments))[None]

    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(packed.gaps), *x.shape)), urn)
    return over_clusters(share, packed.mesh, copies, dataclasses.replace(packed, mesh=None)).sum()


def _general(urn: Parameters, packed: Packed) -> Array:
    if urn.B0 is None:
        urn = urn._replace(B0=jnp.zeros(urn.b0.shape[-1], urn.b0.dtype))
    return log_terms(urn, packed).sum()


def _choose(route: str, tuned: Any, general: Any, urn: Parameters, packed: Packed) -> Any:
    if route == "tuned":
        return tuned(urn, packed)
    return lax.cond(kernel.in_range(urn, packed), tuned, general, urn, packed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tuned(route: str, urn: Parameters, packed: Packed) -> Array:
    return _choose(route, kernel.value, _general, urn, packed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tuned_with_gradient(route: str, urn: Parameters, packed: Packed) -> tuple[Array, Parameters]:
    return _choose(route, kernel.value_and_gradient, jax.value_and_grad(_general), urn, packed)


@_tuned.defjvp
def _first_derivative(route: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _tuned_with_gradient(route, *primals)
    products = jax.tree.map(lambda slope, change: (slope * change).sum(), gradient, tangents[0])
    return value, functools.reduce(jnp.add, jax.tree.leaves(products))


@_tuned_with_gradient.defjvp
def _higher_derivatives(route: str, primals: tuple, tangents: tuple) -> tuple:
    urn, packed = primals
    return jax.jvp(lambda urn: jax.value_and_grad(_general)(urn, packed), (urn,), tangents[:1])
