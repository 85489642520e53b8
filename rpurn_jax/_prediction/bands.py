"""Summaries of a quantity over posterior draws."""

import numpy as np
import xarray as xr

_NAMES = ("mean", "lower", "upper")


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """Stack the mean and the equal-tailed interval, over the first axis."""
    edges = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.concatenate([draws.mean(0, keepdims=True), edges])


def band_dataset(bands: np.ndarray, **coords: np.ndarray) -> xr.Dataset:
    axes = tuple(coords)
    return xr.Dataset({name: (axes, x) for name, x in zip(_NAMES, bands, strict=True)}, coords)
