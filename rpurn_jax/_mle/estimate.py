"""The maximum-likelihood urn of an array of draws, as a pure function for many data sets.

`derivatives.py` evaluates the likelihood at a point, and `newton.py` chooses the points.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import as_integers, check_codes, whole_number
from rpurn_jax._core.devices import check_mesh, mesh_for, with_auto_axes
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.urn import Urn
from rpurn_jax._errors import ArgumentTypeError
from rpurn_jax._mle.derivatives import derivatives, in_lanes
from rpurn_jax._mle.newton import CONVERGED_GAIN, Point, Quadratic, highest_peak, quadratic


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The urn that maximises the likelihood over 0 <= beta <= 1, with |b0| = 1 and B0 = 0.

    A pytree of arrays. Under `vmap`, each gains a leading axis over the data sets.

    Attributes:
        urn: the estimate. Where alpha is 0, beta has no effect and is given as 0.
        stderr: standard errors from the observed information, in the shape of `urn`. They are
            NaN for an estimate on a boundary, where they have no meaning.
        log_likelihood: the maximum.
        converged: whether this is a peak, from which a Newton step would gain next to nothing.
            It is False if no cluster ever changes colour, since there is then no one maximum.
    """

    urn: Urn
    stderr: Urn
    log_likelihood: Array
    converged: Array


def estimate(draws: ArrayLike, num_colours: int, *, mesh: Mesh | None = None) -> Estimate:
    """Maximise the likelihood of one data set over alpha >= 0, 0 <= beta <= 1 and p0.

    This is `fit_mle` as a pure function, in the caller's precision: put it under `jax.vmap` for
    many data sets. It emits no warnings, so look at `converged`.

    Args:
        draws: colour codes of shape (clusters, steps), or (steps,) for one cluster. A code out of
            range is an error, or when traced gives NaN, with `converged` False.
        num_colours: k, which counts any colours that were never drawn.
        mesh: devices to spread the clusters over.

    Returns:
        The estimate, with standard errors.

    Example:
        >>> urn = rp.Urn(alpha=0.5, beta=0.8, b0=[0.5, 0.3, 0.2])
        >>> data_sets = rp.simulate(jax.random.key(0), urn, 500, 400).reshape(100, 4, 500)
        >>> e = jax.vmap(lambda draws: rp.estimate(draws, 3))(data_sets)
        >>> print(f"{e.urn.beta.mean():.1f} ± {e.stderr.beta.mean():.2f}, {e.converged.all()}")
        0.8 ± 0.02, True
    """
    num_colours = whole_number("num_colours", num_colours, minimum=1)
    check_mesh(mesh)
    codes = _checked(draws, num_colours)
    return _estimate(codes, num_colours, mesh)


def _checked(draws: ArrayLike, num_colours: int) -> Array | np.ndarray:
    if isinstance(draws, Ragged):
        raise ArgumentTypeError("draws must be an array of codes. For Sequences, use fit_mle.")
    codes = as_integers("draws", draws, "has rows of unequal lengths: use fit_mle for those")
    if codes.size == 0:
        raise ValueError(f"draws must hold at least one draw, got shape {codes.shape}.")
    check_codes("draws", codes, num_colours)
    if codes.ndim not in (1, 2):
        raise ValueError(
            f"draws must be one data set, of shape (clusters, steps), got shape {codes.shape}. "
            "For many, use jax.vmap."
        )
    return codes


@functools.partial(jax.jit, static_argnames=("num_colours", "mesh"))
@with_auto_axes
def _estimate(draws: Array, num_colours: int, mesh: Mesh | None) -> Estimate:
    draws = jnp.atleast_2d(draws)
    codes = jnp.clip(draws.astype(jnp.int32), 0, num_colours - 1)
    valid = (codes.astype(draws.dtype) == draws).all()
    counts = jax.vmap(lambda colour: (codes == colour).sum())(jnp.arange(num_colours))
    changes = (codes != codes[:, :1]).any()

    on = None if mesh is None else mesh_for(mesh, draws)
    axes = () if on is None else on.axis_names
    maximise = functools.partial(_maximum, num_draws=draws.size, axes=axes)
    if mesh is not None:
        codes = jnp.pad(codes, ((0, -len(codes) % mesh.size), (0, 0)), constant_values=-1)
        split, whole = PartitionSpec(axes), PartitionSpec()
        maximise = jax.shard_map(
            maximise,
            mesh=on,
            in_specs=(split, whole, whole),
            out_specs=whole,
            check_vma=False,
        )
    peak, gain = maximise(codes, counts / float(draws.size), changes)

    alpha, gap = peak.point.alpha_and_gap(draws.shape[1])
    errors, is_peak = peak.standard_errors(draws.shape[1])
    values = alpha, jnp.where(alpha > 0, 1 - gap, 0), peak.point.p0
    values, errors, value = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan), (values, errors, peak.value)
    )
    urn, stderr = (Urn.tree_unflatten(None, (*x, jnp.zeros_like(x[2]))) for x in (values, errors))
    return Estimate(urn, stderr, value, valid & changes & is_peak & (gain < CONVERGED_GAIN))


def _maximum(
    codes: Array, frequencies: Array, changes: Array, num_draws: int, axes: tuple
) -> tuple[Quadratic, Array]:
    lanes, num_steps = in_lanes(codes, axes), codes.shape[1]

    def evaluate(point: Point) -> Quadratic:
        alpha, gap = point.alpha_and_gap(num_steps)
        return quadratic(point, derivatives(lanes, alpha, gap, point.p0), num_steps)

    return highest_peak(evaluate, frequencies, changes, num_steps, num_draws)
