"""The exact sequential likelihood."""

from typing import Any

from jax import Array

from rpurn_jax._core.scan import along_paths, path_log_likelihood
from rpurn_jax._core.urn import Urn


def log_likelihood(urn: Urn, draws: Any) -> Array:
    return along_paths(path_log_likelihood, urn, draws).sum()
