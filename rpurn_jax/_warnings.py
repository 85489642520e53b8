"""The kinds of doubt about a result, so that a program can filter one kind or act on it."""

import sys
import threading
import warnings
from collections.abc import Iterable

# `warnings.catch_warnings` swaps the filters of the whole process, and two threads that overlap in
# it leave them changed. Hold this around it, and around a fit's calls of pandas and xarray, which
# use it inside.
FILTERS_LOCK = threading.RLock()


class RpurnWarning(UserWarning):
    """Any reason to doubt a result. The classes below derive from it."""


class InputWarning(RpurnWarning):
    """Part of the input was guessed, merged or left out."""


class ConvergenceWarning(RpurnWarning):
    """A sampler or an optimiser did not settle, so its figures may be wrong."""


class IdentifiabilityWarning(RpurnWarning):
    """The data cannot tell two explanations apart, or puts a parameter where it has no meaning."""


class MisfitWarning(RpurnWarning):
    """The model does not describe the data, or does not suit the question."""


class SmallSampleWarning(RpurnWarning):
    """There are too few observations or clusters for a figure to be more than rough."""


def warn(doubts: Iterable[RpurnWarning]) -> None:
    """Emit each doubt, pointing at the line outside this package that led to it."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rpurn_jax."):
        frame, level = frame.f_back, level + 1
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=level)


def sentences(doubts: Iterable[RpurnWarning]) -> tuple[str, ...]:
    """Return the doubts as a result keeps them."""
    return tuple(map(str, doubts))
