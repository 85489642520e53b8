"""Making sure that the processes of a mesh were asked for the same thing."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from rpurn_jax._core.devices import gathered
from rpurn_jax._data.messages import quoted


def check_alike(given: Mapping[str, Any], mesh: Mesh | None, advice: str = "") -> None:
    """Refuse what must be the same in every process and is not. Arrays may differ by rounding."""
    first, *others = gathered(given, mesh)
    for other, name in itertools.product(others, given):
        one, two = first.get(name), other.get(name)
        if isinstance(one, np.ndarray):
            if one.shape != np.shape(two) or not np.allclose(one, np.asarray(two), 1e-9, 0):
                raise ValueError(f"Every process must have the same {name}.{advice}")
        elif one != two:
            raise ValueError(
                f"Every process must have the same {name}, but one has {quoted(one)} and another "
                f"{quoted(two)}.{advice}"
            )
