"""FASTA, as a table with a row for each letter."""

import re

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, option
from rpurn_jax._read.cells.text import label_keys
from rpurn_jax._read.options import Options

_NAMES = re.compile(rb"(?m)^>(.*)")
_COMMENTS = re.compile(rb"(?m)^;.*")
_SAMPLE_BYTES = 2**16
_SHORTEST_PROTEIN_LINE = 10


def is_fasta(data: bytes) -> bool:
    """Whether text opens as FASTA does, and not as labels such as ">50" and "LOW"."""
    sample = _COMMENTS.sub(b"", data[:_SAMPLE_BYTES]).lstrip()
    lines = _NAMES.sub(b"", sample).split() if sample.startswith(b">") else []
    letters = b"".join(lines)
    if not re.fullmatch(rb"[A-Za-z*?.-]+", letters):
        return False
    # Labels come again and again, but titles and lines of letters do not.
    titles = _NAMES.findall(sample)
    varied = len(set(titles)) == len(titles) and 2 * len(set(lines)) > len(lines)
    long_lines = max(map(len, lines)) >= _SHORTEST_PROTEIN_LINE
    is_protein = varied and (long_lines or (letters.isupper() and len(titles) > 1))
    return is_protein or bool(re.fullmatch(rb"[ACGTUN?-]{4,}", letters.upper()))


def read_fasta(data: bytes, options: Options) -> pd.DataFrame:
    """Return the columns "record" and "letter", and make them the clusters and the categories."""
    if options.wide:
        raise ValueError(f"This is FASTA, which needs no {option('wide', True)}: leave it out.")
    _, *parts = _NAMES.split(_COMMENTS.sub(b"", data).lstrip())
    titles = [title.decode().strip() for title in parts[::2]]
    records = [b"".join(part.split()) for part in parts[1::2]]
    letters = np.frombuffer(b"".join(records), np.uint8)
    if letters.max() >= 128:
        raise ValueError("The FASTA file has a sequence with a letter that is not ASCII.")
    names = [(title.split() or [""])[0] for title in titles]
    if len(set(label_keys(names, options.match_case)) - {""}) < len(names):
        names = [f"{name} {number}".strip() for number, name in enumerate(names, 1)]
        options.note("Some records have no name of their own, so each was given its number too.")
    if empty := [name for name, record in zip(names, records, strict=True) if not record]:
        options.note(f"Left out records with no letters: {listed(empty)}.")
    codes, alphabet = pd.factorize(letters)
    seen = [chr(letter) for letter in alphabet]
    options.note(
        "Read as FASTA: each record is a cluster, and each letter an observation. If each line is "
        f"a label, pass {option('header', False)}."
    )
    unknown = [letter for letter in "Nn" if letter in seen and letter not in options.missing_marks]
    if unknown and set("".join(seen).upper()) <= set("ACGTUN-"):
        options.note(
            f"{listed(unknown)} was kept as a label. If it marks an unknown base, pass "
            f"{option('missing_marks', unknown)}."
        )
    options.category, options.cluster = options.category or "letter", options.cluster or "record"
    record = np.repeat(np.arange(len(records), dtype=np.int32), list(map(len, records)))
    columns = {"record": (record, names), "letter": (codes, seen)}
    return pd.DataFrame(
        {name: pd.Categorical.from_codes(*column) for name, column in columns.items()},
        pd.RangeIndex(1, len(letters) + 1),
    )
