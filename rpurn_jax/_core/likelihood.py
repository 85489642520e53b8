"""The exact sequential likelihood."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import kernel
from rpurn_jax._core.multiscale import AnyUrn, any_parameters
from rpurn_jax._core.packing import Packed, pack
from rpurn_jax._core.precision import in_float64, inner_product, scalar_in_float64
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.scan import along_paths, path_log_likelihood
from rpurn_jax._core.sharding import flat_mesh, over_clusters
from rpurn_jax._core.terms import log_terms
from rpurn_jax._core.urn import Parameters, cluster_count

Route = Literal["tuned", "checked", "general"]


def log_likelihood(
    urn: AnyUrn, draws: ArrayLike | Ragged, *, mesh: Mesh | None = None, p0: ArrayLike | None = None
) -> Array:
    """Return the sum of log psi_n[draw n + 1] over all steps and clusters.

    An impossible draw gives -inf. A code out of range is an error, or -inf when traced.
    A float32 urn gives a float32 result, but the work between them is in float64.

    Args:
        urn: shared by the clusters, or with parameters for each.
        draws: colour codes of shape (..., steps), or `Sequences`, which is many times faster.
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
        return _sum(along_paths(path_log_likelihood, urn, draws, mesh, p0))
    if p0 is not None:
        raise ValueError("p0 by step needs draws as an array. For Sequences, use a formula in fit.")
    fields = shared_or_by_cluster(urn, draws)
    by_cluster = urn.batch_shape not in ((), (1,))
    if by_cluster and mesh is not None and flat_mesh(mesh).is_multi_process:
        raise ValueError("Across processes, Sequences need one urn shared by all clusters.")
    if isinstance(B0 := getattr(urn, "B0", None), np.ndarray) and not B0.any():
        fields = fields._replace(B0=None)
    route = choose_route(same_totals=not by_cluster, in_range=False)
    return packed_log_likelihood(fields, pack(draws, by_cluster, mesh), route)


@jax.jit
def _sum(values: Array) -> Array:
    return in_float64(jnp.sum, values)


def choose_route(*, same_totals: bool, in_range: bool) -> Route:
    """Pick the quickest way through packed draws that is sure to be right.

    Args:
        same_totals: whether clusters differ in p0 at most, as the tuned kernel needs.
        in_range: whether beta <= 1 and b0 > 0 are known. If not, they are checked at run time.
    """
    return "general" if not same_totals else "tuned" if in_range else "checked"


@functools.partial(jax.jit, static_argnames="route")
def log_terms_at(
    urn: Parameters, packed: Packed, slots: Array, route: Route, factors: Array | None = None
) -> Array:
    """Return log psi of the draws at the `slots` that `places` gives. B0 may be None."""
    terms = kernel.log_terms if route == "tuned" and urn.B0 is None else log_terms
    flat = in_float64(terms, urn, packed, factors).ravel()
    return flat.at[slots].get(unique_indices=True, mode="promise_in_bounds")


def shared_or_by_cluster(urn: AnyUrn, data: Ragged) -> Parameters:
    """Return the urn's fields, each without a cluster axis or with one as long as the data's."""
    fields = any_parameters(urn)
    cluster_count(urn, len(data.lengths))
    if urn.num_colours != data.num_colours:
        raise ValueError(
            f"The urn has {urn.num_colours} colours, but the data has {data.num_colours} "
            "categories. To include some never observed, list them in categories=."
        )
    return fields.each(lambda x, rank: x[0] if x.ndim > rank and len(x) == 1 else x)


@functools.partial(jax.jit, static_argnames="route")
def packed_log_likelihood(
    urn: Parameters, packed: Packed, route: Route, factors: Array | None = None
) -> Array:
    """Return the log-likelihood of packed draws. B0 may be None.

    With covariates, `factors` has shape (rows, k): see `by_draw.permanent_weights`.
    """

    def total(floats: tuple[Parameters, Array | None], packed: Packed) -> Array:
        urn, factors = floats
        if factors is None and route != "general":
            return _tuned(route, urn, packed)
        if factors is not None and route == "tuned" and urn.B0 is None:
            return kernel.value_with_factors(urn, packed, factors)
        return log_terms(urn, packed, factors).sum()

    if packed.mesh is None:
        return scalar_in_float64(total, (urn, factors), packed)

    def share(*arguments: Any) -> Array:
        return scalar_in_float64(total, *jax.tree.map(lambda x: x[0], arguments))[None]

    count, lanes = len(packed.gaps), dataclasses.replace(packed, mesh=None)
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), (urn, factors))
    return over_clusters(share, packed.mesh, copies, lanes).sum()


def _general(urn: Parameters, packed: Packed) -> Array:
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
    return value, inner_product(gradient, tangents[0])


@_tuned_with_gradient.defjvp
def _higher_derivatives(route: str, primals: tuple, tangents: tuple) -> tuple:
    urn, packed = primals
    return jax.jvp(lambda urn: jax.value_and_grad(_general)(urn, packed), (urn,), tangents[:1])
