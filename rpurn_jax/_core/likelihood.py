"""The exact sequential likelihood."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import kernel
from rpurn_jax._core.packing import Packed, pack, places
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.scan import along_paths, path_log_likelihood
from rpurn_jax._core.sharding import flat_mesh, over_clusters
from rpurn_jax._core.terms import log_terms
from rpurn_jax._core.urn import Parameters, Urn, cluster_count, parameters

Route = Literal["tuned", "checked", "general"]


def log_likelihood(urn: Urn, draws: ArrayLike | Ragged, *, mesh: Mesh | None = None) -> Array:
    """Return the sum of log psi_n[draw n + 1] over all steps and clusters.

    An impossible draw gives -inf. A code out of range is an error, or -inf when traced.

    Args:
        urn: shared by the clusters, or with parameters for each.
        draws: colour codes of shape (..., steps), or `Sequences`, which is many times faster.
        mesh: devices to spread the clusters over. Where it spans processes, each passes its own
            `Sequences`, or all pass one global array.

    Returns:
        A scalar, which `jax.grad` can differentiate in the urn.

    Example:
        >>> urn = rp.Urn(alpha=1, beta=0.5, b0=[1, 1])
        >>> print(f"{np.exp(rp.log_likelihood(urn, [0, 0])):.4f}")  # 1/2, and then 2/3
        0.3333
    """
    if not isinstance(draws, Ragged):
        return along_paths(path_log_likelihood, urn, draws, mesh).sum()
    fields = _shared_or_by_cluster(urn, draws)
    by_cluster = urn.batch_shape not in ((), (1,))
    if by_cluster and mesh is not None and flat_mesh(mesh).is_multi_process:
        raise ValueError("Across processes, Sequences need one urn shared by all clusters.")
    if isinstance(urn.B0, np.ndarray) and not urn.B0.any() and not by_cluster:
        fields = fields._replace(B0=None)  # type: ignore[arg-type]
    route = choose_route(same_totals=not by_cluster, in_range=False)
    return packed_log_likelihood(fields, pack(draws, by_cluster, mesh), route)


def choose_route(*, same_totals: bool, in_range: bool) -> Route:
    """Pick the quickest way through packed draws that is sure to be right.

    Args:
        same_totals: whether clusters differ in p0 at most, as the tuned kernel needs.
        in_range: whether beta <= 1 and b0 > 0 are known. If not, they are checked at run time.
    """
    return "general" if not same_totals else "tuned" if in_range else "checked"


def log_probabilities(urns: Iterable[Urn], data: Ragged) -> Iterator[np.ndarray]:
    """For each urn in turn, yield log psi of every draw, in the order of `data.codes`."""
    for urn in urns:
        yield np.asarray(
            log_terms_in_order(_shared_or_by_cluster(urn, data), data, True, "general")
        )


def log_terms_in_order(urn: Parameters, data: Ragged, by_cluster: bool, route: Route) -> Array:
    """Return log psi of every draw, in the order of `data.codes`. B0 may be None."""
    return _terms_at(urn, pack(data, by_cluster), places(data, by_cluster), route)


@functools.partial(jax.jit, static_argnames="route")
def _terms_at(urn: Parameters, packed: Packed, slots: Array, route: Route) -> Array:
    terms = kernel.log_terms if route == "tuned" and urn.B0 is None else _general_terms
    return terms(urn, packed).ravel().at[slots].get(unique_indices=True, mode="promise_in_bounds")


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
def packed_log_likelihood(urn: Parameters, packed: Packed, route: Route) -> Array:
    """Return the log-likelihood of packed draws. B0 may be None."""

    def total(urn: Parameters, packed: Packed) -> Array:
        return _general(urn, packed) if route == "general" else _tuned(route, urn, packed)

    if packed.mesh is None:
        return total(urn, packed)

    def share(*arguments: Any) -> Array:
        return total(*jax.tree.map(lambda x: x[0], arguments))[None]

    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(packed.gaps), *x.shape)), urn)
    return over_clusters(share, packed.mesh, copies, dataclasses.replace(packed, mesh=None)).sum()


def _general(urn: Parameters, packed: Packed) -> Array:
    return _general_terms(urn, packed).sum()


def _general_terms(urn: Parameters, packed: Packed) -> Array:
    if urn.B0 is None:
        urn = urn._replace(B0=jnp.zeros(urn.b0.shape[-1], urn.b0.dtype))
    return log_terms(urn, packed)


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
