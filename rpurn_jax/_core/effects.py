"""A model's inputs by step in two halves: what the data says of each draw, and what that does.

The first half is arranged once, and only the small second half changes from urn to urn.
"""

from typing import Any, NamedTuple

from rpurn_jax._core.step import Inputs


class Context(NamedTuple):
    """What the data says of each draw, beside its colour. What a model does not use is None.

    Attributes:
        factor_rows, reinforcement_rows: its rows in those tables of the `Effects`.
        gaps: the time since its cluster's last draw, and 0 for the first.
    """

    factor_rows: Any = None
    reinforcement_rows: Any = None
    gaps: Any = None

    @property
    def inputs(self) -> frozenset[str]:
        """The names of the `Inputs` that it leads to."""
        return Inputs(factors=self[0], reinforcement=self[1], retention=self[2]).given


class Effects(NamedTuple):
    """What a `Context` does to an urn, in NumPy or in JAX.

    Attributes:
        factors: (rows, k), as in `Inputs`.
        reinforcement: (rows,), as in `Inputs`.
        rate: the retention over a gap is exp(-rate * gap).
    """

    factors: Any = None
    reinforcement: Any = None
    rate: Any = None

    @property
    def inputs(self) -> frozenset[str]:
        """The names of the `Inputs` that they give."""
        return Context(*self).inputs

    def at(self, context: Context) -> Inputs:
        """Return the inputs by step, in the shape of the context's arrays."""
        factors, reinforcement = (
            None if table is None else table[rows]
            for table, rows in zip(self[:2], context[:2], strict=True)
        )
        retention = None if self.rate is None else self.retention(context.gaps)
        return Inputs(factors=factors, reinforcement=reinforcement, retention=retention)

    def retention(self, time: Any) -> Any:
        """Return what the clock leaves of the memory after so much time."""
        exponent = -self.rate * time
        return exponent.__array_namespace__().exp(exponent)
