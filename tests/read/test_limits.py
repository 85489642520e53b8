"""Each limit, from either side."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest


def test_categories(read):
    labels = np.repeat(np.arange(10_001), 2)
    assert len(read(labels[2:]).categories) == 10_000
    assert len(read(labels, max_categories=10_000).categories) == 10_000
    with pytest.raises(ValueError, match="past the limit of 10,000"):
        read(labels)


def test_clusters_by_categories(read):
    rows = np.arange(20_000)
    assert read({"x": rows % 10_000, "who": rows // 2}, "x", "who").codes.size == 20_000
    with pytest.raises(ValueError, match="10,001 clusters by 10,000 categories"):
        read({"x": rows % 10_000, "who": rows % 10_001}, "x", "who")


@pytest.mark.parametrize(
    "write",
    [
        lambda names: pd.DataFrame([["a"] * len(names)], columns=names).to_csv(index=False),
        lambda names: "\n".join(json.dumps({"c0": "a", name: 1}) for name in names[1:]),
    ],
    ids=["CSV", "JSON"],
)
def test_columns(read, monkeypatch, write):
    monkeypatch.setattr("rpurn_jax._read.table.header.MAX_COLUMNS", 30)
    names = [f"c{i}" for i in range(31)]
    assert read(write(names[:30]), "c0").categories == ("a",)
    with pytest.raises(ValueError, match="31 columns, past the limit"):
        read(write(names), "c0")


@pytest.mark.parametrize("separator", [">", " ", ""])
def test_expanded_cells(read, monkeypatch, separator):
    monkeypatch.setattr("rpurn_jax._read.layout.observations._MOST_EXPANDED", 8)
    cell = separator.join("abab")
    assert read([cell, cell], separator=separator).codes.size == 8
    monkeypatch.setattr("rpurn_jax._read.layout.paths.split", pytest.fail)
    with pytest.raises(ValueError, match="9 observations, past the limit"):
        read([cell, cell, "a"], separator=separator)


def test_bytes_that_are_too_many_to_hold_until_they_are_counted(read, monkeypatch):
    for name, size in {"MAX_BYTES": 1000, "_MOST_HELD": 100, "_BLOCK": 64}.items():
        monkeypatch.setattr(f"rpurn_jax._read.bytes.{name}", size)
    assert read(gzip.compress(b"a\nb\n" * 250)).counts.tolist() == [[250, 250]]
    with pytest.raises(ValueError, match="past the limit of 1,000 bytes"):
        read(gzip.compress(b"a\nb\n" * 250 + b"a"))
