"""The command that shows how a file will be read. It does not load JAX."""

import json
from argparse import Namespace
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from rpurn_jax._cli.reading import has_counts, reader_options
from rpurn_jax._cli.terminal import show
from rpurn_jax._display import as_text, counted, printable
from rpurn_jax._read.counts import read_counts
from rpurn_jax._read.options import Options
from rpurn_jax._read.stages import read_observations

_FIRST_OBSERVATIONS = 12
_MOST_CLUSTERS = 5
_MOST_LISTED = 12


def inspect(flags: Namespace) -> None:
    options = Options(**reader_options(flags), covariates=flags.covariates)
    contents = (_counts if has_counts(flags) else _sequences)(str(flags.file), options)
    record = {
        "columns": [{"name": name, "role": role} for name, role in options.roles],
        "observations": sum(contents["categories"].values()),
        **contents,
        "notes": options.notes,
    }
    show(json.dumps(record, indent=2) if flags.json else _as_screen(record))


def _sequences(path: str, options: Options) -> dict[str, Any]:
    data = read_observations(path, options)
    totals = np.bincount(data.codes, minlength=len(data.categories))
    starts = np.cumsum(data.lengths) - data.lengths
    first = {
        cluster: [data.categories[x] for x in data.codes[start:][: min(size, _FIRST_OBSERVATIONS)]]
        for cluster, start, size in zip(
            data.clusters[:_MOST_CLUSTERS], starts, data.lengths, strict=False
        )
    }
    return {
        "categories": dict(zip(data.categories, totals.tolist(), strict=True)),
        "clusters": dict(zip(data.clusters, data.lengths.tolist(), strict=True)),
        "groups": data.groups and dict(sorted(Counter(data.groups).items())),
        "first": first,
    }


def _counts(path: str, options: Options) -> dict[str, Any]:
    table = read_counts(path, options)
    groups = table.attrs["groups"]
    return {
        "categories": table.sum().to_dict(),
        "clusters": table.sum(axis=1).to_dict(),
        "groups": groups and dict(sorted(Counter(groups).items())),
        "first": {},
    }


def _as_screen(record: dict[str, Any]) -> str:
    sizes = record["clusters"]
    least, most = min(sizes.values()), max(sizes.values())
    lengths = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    by_role = defaultdict(list)
    for column in record["columns"]:
        by_role[column["role"]].append(column["name"] or "(no name)")
    first = [
        f"{printable(name, 30)}: {', '.join(labels)}{', ...' if sizes[name] > len(labels) else ''}"
        for name, labels in record["first"].items()
    ]
    sections = {
        "Columns": [f"{role}: {_some(names)}" for role, names in by_role.items()],
        "Categories, with their observations": _sized(record["categories"]),
        "Clusters, with their observations": _sized(sizes),
        "Groups, with their clusters": _sized(record["groups"] or {}),
        "The first observations, in order": first,
        "Notes": record["notes"] or ["None."],
    }
    headline = (
        f"{counted(record['observations'], 'observation')} of "
        f"{counted(len(record['categories']), 'category', 'categories')}, in "
        f"{counted(len(sizes), 'cluster')} of {lengths}."
    )
    parts = [
        as_text([title, *(f"  {x}" for x in rows)]) for title, rows in sections.items() if rows
    ]
    return "\n\n".join([headline, *parts])


def _sized(sizes: dict[str, int]) -> list[str]:
    return [_some([f"{name} ({size:,})" for name, size in sizes.items()])] if sizes else []


def _some(items: list[str]) -> str:
    """List the items, or of many the first ones and the last."""
    items = (
        [*items[: _MOST_LISTED - 1], f"... {items[-1]}: {len(items):,} in all"]
        if items[_MOST_LISTED:]
        else items
    )
    return ", ".join(printable(item, 80) for item in items)
