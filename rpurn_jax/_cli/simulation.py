"""`rpurn simulate`: draws as CSV, a batch of clusters at a time."""

import contextlib
import gzip
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from rpurn_jax._cli.flags import MOST_ROWS
from rpurn_jax._cli.terminal import closed_pipes
from rpurn_jax._core.randomness import cluster_keys, seeded_key
from rpurn_jax._core.simulate import draw
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import Urn, parameters
from rpurn_jax._data.messages import listed
from rpurn_jax._files import replacing
from rpurn_jax._read.cells.formulas import protected

_BATCH_VALUES = 2**20
_ROWS_AT_ONCE = 2**16


def simulate(flags: Namespace) -> None:
    total = flags.clusters * flags.steps
    if total > MOST_ROWS:
        raise ValueError(
            f"{flags.clusters:,} clusters of {flags.steps:,} steps make {total:,} rows, past the "
            f"limit of {MOST_ROWS:,}."
        )
    urn, labels = _labelled_urn(flags)
    cells = np.array([_cell(protected(label)) for label in labels], object)
    # A bar among the rows would garble both.
    hidden = True if flags.out is None and sys.stdout.isatty() else None
    bar = tqdm(total=total, unit=" rows", unit_scale=True, disable=hidden, delay=2, leave=False)
    with _opened(flags.out) as file, bar:
        file.write(b"cluster,step,category\n")
        written = 0
        for codes in _draws(urn, flags.seed, flags.clusters, flags.steps):
            cluster, step = np.divmod(written + np.arange(len(codes)), flags.steps)
            rows = map("{},{},{}\n".format, cluster.tolist(), (step + 1).tolist(), cells[codes])
            file.write("".join(rows).encode())
            written += len(codes)
            bar.update(len(codes))
        file.flush()


def _labelled_urn(flags: Namespace) -> tuple[Urn, list[str]]:
    b0, B0 = flags.b0, flags.B0
    if not isinstance(b0, dict):
        b0 = {str(code): weight for code, weight in enumerate(b0)}
    if unprintable := [label for label in b0 if not label.isprintable()]:
        raise ValueError(f"The labels of --b0 must be printable, got {listed(unprintable)}.")
    if isinstance(B0, dict):
        if unknown := [label for label in B0 if label not in b0]:
            raise ValueError(f"--B0 has {listed(unknown)}, but --b0 has {listed(list(b0), 12)}.")
        B0 = [B0.get(label, 0) for label in b0]
    return Urn(flags.alpha, flags.beta, list(b0.values()), B0), list(b0)


def _cell(label: str) -> str:
    return '"{}"'.format(label.replace('"', '""')) if set(',;"') & set(label) else label


def _draws(urn: Urn, seed: int, num_clusters: int, num_steps: int) -> Iterator[np.ndarray]:
    """Yield the codes of `rp.simulate` in pieces, cluster after cluster."""
    size = min(max(_BATCH_VALUES // max(num_steps, urn.num_colours), 1), num_clusters)
    key, urns = seeded_key(seed), parameters(urn).broadcast_to((size,))
    batch = jax.jit(
        lambda key, urns, first: draw(cluster_keys(key, size, first), urns, Inputs(), num_steps)
    )
    for first in range(0, num_clusters, size):
        codes = np.asarray(batch(key, urns, first))[: num_clusters - first].ravel()
        yield from np.split(codes, range(_ROWS_AT_ONCE, len(codes), _ROWS_AT_ONCE))


@contextlib.contextmanager
def _opened(path: Path | None) -> Iterator[Any]:
    if path is None:
        with closed_pipes():
            yield sys.stdout.buffer
        return
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        # With no name and no time in its header, one seed gives one file.
        with gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0) as compressed:
            yield compressed
