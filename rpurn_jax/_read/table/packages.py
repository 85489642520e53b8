"""The files of statistical packages. Value labels become ordered categoricals."""

import io
import re
import struct
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from rpurn_jax._data.messages import quoted
from rpurn_jax._read.cells.marks import blanked_column, value_of
from rpurn_jax._read.cells.text import cell_text
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.formats import import_extra
from rpurn_jax._warnings import FILTERS_LOCK

ValueLabels: TypeAlias = dict[str, dict[Any, str]]
_MOST_UNLABELLED = 9
# Before Stata 13, a file opens with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_SPSS = re.compile(rb"\$FL[23]@\(#\)")
_NOT_READ = {
    rb"(RD[XAB][23]\n)?X\n\0\0\0": "an R file. In R, export it with write.csv(x, 'data.csv')",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file. Load it with pandas.read_sas "
    "and pass the frame, or export it as CSV",
}


def read_package_file(data: bytes, options: Options) -> pd.DataFrame | None:
    """Return the table in a file of Stata or SPSS, and None for any other."""
    for start, advice in _NOT_READ.items():
        if re.match(start, data):
            raise ValueError(f"This is {advice}.")
    if _STATA.match(data):
        return _labelled(*_read_stata(data), options)
    return _labelled(*_read_spss(data), options) if _SPSS.match(data) else None


def _read_stata(data: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    try:
        with (
            FILTERS_LOCK,
            warnings.catch_warnings(),
            pd.read_stata(io.BytesIO(data), iterator=True) as file,
        ):
            # pandas falls back on Latin-1, which is what older versions of Stata wrote.
            warnings.simplefilter("ignore", UnicodeWarning)
            frame, sets = file.read(convert_categoricals=False), file.value_labels()
            # Its own conversion fails for the whole file if any two values have one label.
            names = dict(zip(frame.columns, file._lbllist, strict=True))
    except (
        ValueError,
        struct.error,
        LookupError,
        OverflowError,
        MemoryError,
        StopIteration,
    ) as error:
        raise ValueError(
            f"The Stata file cannot be read: {quoted(str(error).strip())}. In Stata, save it as "
            "CSV with 'export delimited'."
        ) from error
    return frame, {column: sets[name] for column, name in names.items() if name in sets}


def _read_spss(data: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    readstat = import_extra("pyreadstat", "spss", "SPSS")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.sav")).write_bytes(data)
        try:
            frame, about = readstat.read_sav(str(path))
        except (readstat.ReadstatError, readstat.PyreadstatError) as error:
            raise ValueError(
                f"The SPSS file cannot be read: {quoted(error)}. In SPSS, save it as CSV."
            ) from error
    return frame, about.variable_value_labels


def _labelled(frame: pd.DataFrame, labels: ValueLabels, options: Options) -> pd.DataFrame:
    """Put labels in place of values. Columns with the same labels get the same levels."""
    alike = defaultdict(list)
    for name, mapping in labels.items():
        # The marks may be given as values, such as -9, and these are about to go.
        marks = [x for x in options.missing_marks if value_of(x) in mapping]
        frame[name] = blanked_column(frame[name], marks)
        alike[tuple(mapping.items())].append(name)
    for pairs, names in alike.items():
        mapping, values = dict(pairs), sorted(set().union(*(frame[x].dropna() for x in names)))
        texts = {x: mapping.get(x) or cell_text(x).removesuffix(".0") for x in values}
        # Ages with a label for "refused" are no scale, but 1 to 7 with labels at the ends are.
        is_scale = len(values) - len(mapping.keys() & values) <= _MOST_UNLABELLED
        levels = pd.CategoricalDtype(list(dict.fromkeys(texts.values())), ordered=True)
        for name in names if mapping.keys() & values else ():
            frame[name] = frame[name].map(texts).astype(levels if is_scale else object)
    return frame
