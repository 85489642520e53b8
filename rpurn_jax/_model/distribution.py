"""The law of one path, as a NumPyro distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.inputs import batch_shape, checked_inputs, checked_lengths, flattened
from rpurn_jax._core.paths import path_log_likelihoods
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.simulate import draw_clusters
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Urn, as_urn, in_one_precision, parameters


class RescaledPolya(dist.Distribution):
    """The law of one path: p(draws) is the product of psi_n[draw n + 1].

    The event shape is (num_steps,), and the batch shape is the urn's, broadcast against the
    leading axes of the lengths and of the inputs by step.

    Args:
        urn: the parameters, which may be traced.
        num_steps: the length of a path.
        lengths: the number of draws in each path, if that varies. Past it, `sample` gives -1 and
            `log_prob` ignores the codes.
        p0, reinforcement, retention: inputs by step, as in `simulate`.
        validate_args: whether `log_prob` warns of values outside the support, as in NumPyro.

    Example:
        >>> law = rp.RescaledPolya(rp.Urn(alpha=1, beta=0.5, b0=[1, 1]), num_steps=2)
        >>> print(law.sample(jax.random.key(0), (5,)).shape, f"{np.exp(law.log_prob([0, 0])):.4f}")
        (5, 2) 0.3333
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012 (NumPyro's convention)
    pytree_data_fields = ("urn", "lengths", "inputs")
    pytree_aux_fields = ("num_steps",)

    def __init__(
        self,
        urn: AnyUrn,
        num_steps: int,
        *,
        lengths: ArrayLike | None = None,
        p0: ArrayLike | None = None,
        reinforcement: ArrayLike | None = None,
        retention: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        fields = parameters(urn)
        # This leaves a B0 of zeros on the host, where the likelihood can see that it may skip it.
        self.urn = as_urn(fields) if isinstance(urn, Urn) else in_one_precision(urn)
        self.num_steps = whole_number("num_steps", num_steps)
        self.lengths = checked_lengths(lengths, self.num_steps)
        by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
        self.inputs = checked_inputs(fields, self.num_steps, self.lengths, by_step)
        super().__init__(
            batch_shape(self.inputs, urn.batch_shape),
            (self.num_steps,),
            validate_args=validate_args,
        )

    @dist.constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        """Paths of codes from 0 to k - 1."""
        if self.lengths is not None:
            return _PaddedPaths(self.urn.num_colours, self.inputs.mask)
        return dist.constraints.independent(
            dist.constraints.integer_interval(0, self.urn.num_colours - 1), 1
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw paths, shape sample_shape + batch_shape + (num_steps,)."""
        shape = (*sample_shape, *batch_shape(self.inputs, self.urn.batch_shape))
        fields, inputs = flattened(parameters(self.urn), self.inputs._replace(mask=None), shape)
        count = (math.prod(shape),)
        paths = draw_clusters(threefry_key(key), fields, inputs, self.num_steps, count)
        paths = paths.reshape(*shape, self.num_steps)
        if self.lengths is None:
            return paths
        # A traced length may be too long, and then gives no draws.
        shown = self.inputs.mask & (self.lengths <= self.num_steps)[..., None]
        return jnp.where(jnp.broadcast_to(shown, paths.shape), paths, -1)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        """Return each path's exact log-probability, which is -inf outside the support."""
        if np.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"value must end in an axis of num_steps = {self.num_steps}, "
                f"got shape {np.shape(value)}."
            )
        # Under `jit` a constant stays concrete, so its codes can be checked once.
        value = value if isinstance(value, np.ndarray) else jnp.asarray(value)
        shape = (*batch_shape(self.inputs, value.shape[:-1]), self.num_steps)
        if self._validate_args:
            # A narrow type cannot hold k, which the support compares it with.
            self._validate_sample(value.astype(int) if value.dtype.kind in "iub" else value)
        if value.dtype.kind not in "iu":
            is_code = (value == jnp.floor(value)) & (jnp.abs(value) < self.urn.num_colours)
            value = jnp.where(is_code, value, -1).astype(int)
        value = (np if isinstance(value, np.ndarray) else jnp).broadcast_to(value, shape)
        by_step = self.inputs._replace(mask=None)
        return path_log_likelihoods(self.urn, value, self.lengths, by_step, check_values=False)


class _PaddedPaths(dist.constraints.Constraint):
    """Paths of codes from 0 to k - 1 wherever the mask holds, and of anything elsewhere."""

    is_discrete, event_dim = True, 1

    def __init__(self, num_colours: int, mask: Any) -> None:
        self.num_colours, self.mask = num_colours, mask

    def __call__(self, x: Any) -> Array:
        x, mask = jnp.broadcast_arrays(x, self.mask)
        return (dist.constraints.integer_interval(0, self.num_colours - 1)(x) | ~mask).all(-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.mask,), (("mask",), {"num_colours": self.num_colours})
