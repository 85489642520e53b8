"""From flags, and the files that they name, to the library's arguments."""

import io
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rpurn_jax as rp
from rpurn_jax._cli import priors
from rpurn_jax._cli.reading import has_counts, reader_options
from rpurn_jax._data.labels import positions
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._model.formula import columns_of
from rpurn_jax._read.bytes import check_decoded, read_bytes
from rpurn_jax._read.cells.formulas import unprotected
from rpurn_jax._read.cells.numerals import is_number, number_readings
from rpurn_jax._read.counts import read_counts
from rpurn_jax._read.labels.rare import fewer_labels
from rpurn_jax._read.layout.counts import split_header
from rpurn_jax._read.options import Options
from rpurn_jax._read.stages import read_observations
from rpurn_jax._read.table.sources import Source, load_rows


def read_data(path: Path, flags: Namespace) -> "rp.Sequences | pd.DataFrame":
    """Return `Sequences`, or with --counts a frame."""
    source: Source = str(path)
    options = reader_options(flags)
    if flags.max_categories is not None and vars(flags).get("earlier") is not None:
        if "periods" not in flags:
            flags.periods = _joined_alike([flags.file, flags.earlier], flags)
        contents, options["categories"] = flags.periods
        source = io.BytesIO(contents[path])
    if has_counts(flags):
        return read_counts(source, Options(**options))
    kept = _covariates(flags) if path == flags.file else []
    return rp.read(source, **options, covariates=kept)


def _joined_alike(paths: list[Path], flags: Namespace) -> tuple[dict[Path, bytes], Any]:
    """Return the files' contents, since a pipe can be read only once, and their categories.

    The commonest are those of the periods together. Those of one period are partly so by luck, and
    would seem to have changed.
    """
    contents, totals = {path: read_bytes(str(path)) for path in paths}, Counter[str]()
    for path, data in contents.items():
        options = Options(**reader_options(flags))
        try:
            (read_counts if has_counts(flags) else read_observations)(io.BytesIO(data), options)
        except ValueError as error:
            raise ValueError(f"In {quoted(path)}: {error}") from error
        totals.update(options.totals)
    return contents, fewer_labels(totals, options) or list(totals)


def _covariates(flags: Namespace) -> list[str]:
    kept, condition, *formulas = map(
        vars(flags).get, ("covariates", "condition", "formula", "reinforcement")
    )
    return [
        *(kept or []),
        *(name for formula in formulas if formula is not None for name in columns_of(formula)),
        *([] if condition is None else [condition]),
    ]


def observations(data: Any, flags: Namespace) -> dict[str, Any]:
    """Return the arguments of `chi2_test` that hold the data. Sequences carry their own groups."""
    if not has_counts(flags):
        return {"data": data}
    groups = data.attrs["groups"] if _compares_groups(data, flags) else None
    by_condition = flags.condition is not None or flags.since is not None
    if groups is None and flags.lam in ("spectrum", "fit") and not by_condition:
        raise ValueError(
            "Counts have lost the order that lambda is read from. Pass as --lam a number, an urn "
            "such as alpha=0.3,beta=0.9, a saved fit, or clusters; or compare groups with --group."
        )
    return {"counts": data, "groups": groups}


def _compares_groups(counts: pd.DataFrame, flags: Namespace) -> bool:
    is_cluster = flags.benchmark is not None and positions([flags.benchmark], counts.index)[0] >= 0
    return flags.group is not None and flags.p0 is None and not (flags.earlier or is_cluster)


def notes_of(data: Any) -> tuple[str, ...]:
    return data.attrs["notes"] if isinstance(data, pd.DataFrame) else data.notes


def null_options(flags: Namespace) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `chi2_test` that set its null, and notes from the files read."""
    options = {x: getattr(flags, x) for x in ("p0", "benchmark", "condition", "since", "level")}
    try:
        if flags.earlier is not None:
            earlier = read_data(flags.earlier, flags)
            notes = [f"The earlier period: {note}" for note in notes_of(earlier)]
            return options | {"earlier": earlier}, notes
        if isinstance(flags.p0, Path):
            shares, notes = _read_p0(flags.p0)
            return options | {"p0": shares}, [f"The file of p0: {note}" for note in notes]
    except ValueError as error:
        raise ValueError(f"In {quoted(flags.earlier or flags.p0)}: {error}") from error
    return options, []


def _read_p0(path: Path) -> tuple[pd.DataFrame, list[str]]:
    options = Options(header=True)
    names, columns = split_header(*load_rows(path, options), options)
    clusters, *shares = (
        [column.texts[code].strip() for code in column.codes] for column in columns
    )
    check_decoded([*names[1:], *clusters], "p0", options)
    cells = [cell for column in shares for cell in column]
    if len(shares) < 2 or not (readings := number_readings(cells, None)):
        odd = [cell for cell in cells if not is_number(cell)]
        raise ValueError(
            "Expected a column of clusters and then a column of probabilities for each category, "
            f"got {f'the cell {quoted(odd[0])}' if odd else f'the columns {listed(names)}'}."
        )
    # A probability has no thousands, so "1.000" is 1.
    values = min(readings.values(), key=np.max).reshape(len(shares), -1)
    return pd.DataFrame(values.T, unprotected(clusters), unprotected(names[1:])), options.notes


def source_of_lambda(flags: Namespace) -> Any:
    if flags.finite and (isinstance(flags.lam, float) or flags.lam == "clusters"):
        raise ValueError("--finite needs an urn, such as --lam alpha=0.3,beta=0.9.")
    if isinstance(flags.lam, Path):
        return rp.load(flags.lam)
    if isinstance(flags.lam, dict):
        # Lambda depends on b0 through its total alone.
        half = flags.lam.get("b0_total", 1) / 2
        return rp.Urn(flags.lam["alpha"], flags.lam["beta"], [half, half])
    return flags.lam


def fit_options(flags: Namespace, data: "rp.Sequences") -> dict[str, Any]:
    chosen = priors.build(flags.prior)
    for name, weights in (*chosen.items(), ("B0", flags.B0)):
        if isinstance(weights, dict) and set(weights) != set(data.categories):
            raise ValueError(
                f"{name} has {listed(list(weights), 12)}, but the categories are "
                f"{listed(data.categories, 12)}."
            )
    return {
        "pooling": flags.pooling or ("partial" if len(data.clusters) > 1 else "complete"),
        "seed": flags.seed,
        "priors": chosen,
        "pin": flags.pin,
        "B0": flags.B0,
        "memory_by_cluster": flags.memory_by_cluster,
        "memories": flags.memories,
        "formula": flags.formula,
        "clock": flags.clock,
        "reinforcement": flags.reinforcement,
        "sampler": flags.sampler,
        "num_chains": flags.chains,
        "num_draws": flags.draws,
    }
