"""The files of statistical packages. Value labels become ordered categoricals."""

import io
import re
import struct
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from rpurn_jax._data.messages import quoted
from rpurn_jax._read.table.formats import import_extra

# Before Stata 13, a file opens with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_SPSS = re.compile(rb"\$FL[23]@\(#\)")
_NOT_READ = {
    rb"(RD[XAB][23]\n)?X\n\0\0\0": "an R file. In R, export it with write.csv(x, 'data.csv')",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file. Load it with pandas.read_sas "
    "and pass the frame, or export it as CSV",
}


def read_package_file(data: bytes) -> pd.DataFrame | None:
    """Return the table in a file of Stata or SPSS, and None for any other."""
    for start, advice in _NOT_READ.items():
        if re.match(start, data):
            raise ValueError(f"This is {advice}.")
    if _STATA.match(data):
        return _tidy(_read_stata(data))
    return _tidy(_read_spss(data)) if _SPSS.match(data) else None


def _read_stata(data: bytes) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            # pandas falls back on Latin-1, which is what older versions of Stata wrote.
            warnings.simplefilter("ignore", UnicodeWarning)
            return pd.read_stata(io.BytesIO(data))
    except (ValueError, struct.error, LookupError, OverflowError, MemoryError) as error:
        raise ValueError(
            f"The Stata file cannot be read: {quoted(str(error).strip())}. In Stata, save it as "
            "CSV with 'export delimited'."
        ) from error


def _read_spss(data: bytes) -> pd.DataFrame:
    readstat = import_extra("pyreadstat", "spss", "SPSS")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.sav")).write_bytes(data)
        try:
            frame, _ = readstat.read_sav(
                str(path), apply_value_formats=True, formats_as_ordered_category=True
            )
        except (readstat.ReadstatError, readstat.PyreadstatError) as error:
            raise ValueError(
                f"The SPSS file cannot be read: {quoted(error)}. In SPSS, save it as CSV."
            ) from error
    return frame


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Where only some numbers have labels, such as "refused" for -9, the column has no levels."""
    for name, column in frame.select_dtypes("category").items():
        labelled = all(isinstance(level, str) for level in column.cat.categories)
        frame[name] = column.cat.remove_unused_categories() if labelled else column.astype(object)
    return frame
