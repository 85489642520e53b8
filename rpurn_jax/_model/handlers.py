"""What the model needs to know of the NumPyro handlers around it. Only this reads their stack."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro
from numpyro import handlers


def given_value(name: str) -> Any:
    """Return the value that the handlers hold for a site, or None, and leave no trace of asking.

    `Predictive` holds the samples of deterministic sites too, but hands them to no such site.
    """
    message: dict[str, Any] = {"name": name, "value": None}
    for handler in reversed(numpyro.primitives._PYRO_STACK):
        if isinstance(handler, handlers.scope | handlers.substitute | handlers.condition):
            message["type"] = "sample" if isinstance(handler, handlers.condition) else "param"
            handler.process_message(message)
    return message["value"]


@contextlib.contextmanager
def without_pointwise_weights() -> Iterator[None]:
    """Set aside any `mask` or `scale` that is an array, and so is meant for the observations.

    NumPyro would broadcast each prior against it, and count that once for every observation.
    """
    stack = numpyro.primitives._PYRO_STACK
    pointwise = [(i, handler) for i, handler in enumerate(stack) if _is_pointwise(handler)]
    for i, _ in reversed(pointwise):
        del stack[i]
    try:
        yield
    finally:
        for i, handler in pointwise:
            stack.insert(i, handler)


def _is_pointwise(handler: Any) -> bool:
    if isinstance(handler, handlers.mask):
        return np.ndim(handler.mask) > 0
    return isinstance(handler, handlers.scale) and np.ndim(handler.scale) > 0
