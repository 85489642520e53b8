"""The law of one path, as a NumPyro distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.paths import path_log_likelihoods
from rpurn_jax._core.simulate import simulate
from rpurn_jax._core.urn import (
    AnyUrn,
    Urn,
    as_urn,
    in_one_precision,
    parameters,
)


class RescaledPolya(dist.Distribution):
    """The law of one path: p(draws) is the product of psi_n[draw n + 1].

    The event shape is (num_steps,), and the batch shape is the urn's.

    Args:
        urn: the parameters, which may be traced.
        num_steps: the length of a path.
        validate_args: whether `log_prob` warns of values outside the support, as in NumPyro.

    Example:
        >>> law = rp.RescaledPolya(rp.Urn(alpha=1, beta=0.5, b0=[1, 1]), num_steps=2)
        >>> print(law.sample(jax.random.key(0), (5,)).shape, f"{np.exp(law.log_prob([0, 0])):.4f}")
        (5, 2) 0.3333
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012 (NumPyro's convention)
    pytree_data_fields = ("urn",)
    pytree_aux_fields = ("num_steps",)

    def __init__(self, urn: AnyUrn, num_steps: int, *, validate_args: bool | None = None) -> None:
        fields = parameters(urn)
        # This leaves a B0 of zeros on the host, where the likelihood can see that it may skip it.
        self.urn = as_urn(fields) if isinstance(urn, Urn) else in_one_precision(urn)
        self.num_steps = whole_number("num_steps", num_steps)
        super().__init__(urn.batch_shape, (self.num_steps,), validate_args=validate_args)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        """Paths of codes from 0 to k - 1."""
        return dist.constraints.independent(
            dist.constraints.integer_interval(0, self.urn.num_colours - 1), 1
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw paths, shape sample_shape + batch_shape + (num_steps,)."""
        shape = (*sample_shape, *self.urn.batch_shape)
        count = math.prod(shape)
        rows = self.urn._broadcast_to(shape)._each(
            lambda x, _: x.reshape(count, *x.shape[len(shape) :])
        )
        return simulate(key, rows, self.num_steps, count).reshape(*shape, self.num_steps)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        """Return each path's exact log-probability, which is -inf outside the support."""
        if np.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"value must end in an axis of num_steps = {self.num_steps}, "
                f"got shape {np.shape(value)}."
            )
        # Under `jit` a constant stays concrete, so its codes can be checked once.
        value = value if isinstance(value, np.ndarray) else jnp.asarray(value)
        if self._validate_args:
            # A narrow type cannot hold k, which the support compares it with.
            self._validate_sample(value.astype(int) if value.dtype.kind in "iub" else value)
        if value.dtype.kind not in "iu":
            is_code = (value == jnp.floor(value)) & (jnp.abs(value) < self.urn.num_colours)
            value = jnp.where(is_code, value, -1).astype(int)
        return path_log_likelihoods(self.urn, value, check_values=False)
