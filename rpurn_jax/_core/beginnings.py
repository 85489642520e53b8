"""Letting the beginnings of clusters reuse the code that was compiled for the whole."""

import dataclasses

import jax
import numpy as np

from rpurn_jax._core.packing import Packed, pack
from rpurn_jax._core.ragged import Ragged


def pack_beginnings(whole: Ragged, lengths: np.ndarray) -> Packed:
    """Return the whole's lanes by cluster, emptied of each cluster's draws after its length."""
    lanes = jax.tree.map(np.asarray, pack(whole, by_cluster=True))
    kept = (lanes.gaps >= 0) & (lanes.steps < lengths[lanes.cluster])
    ended = np.bincount(lengths, minlength=len(lanes.reach) + 1).cumsum()[:-1]
    emptied = dataclasses.replace(
        lanes,
        gaps=np.where(kept, lanes.gaps, np.int32(-1)),
        spans=lanes.spans * kept.all(0),
        reach=(len(lengths) - ended).astype(np.int32),
        num_draws=np.int32(lengths.sum()),
    )
    return jax.device_put(emptied)
