"""Sizes past which input is refused."""

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._data.sequences import MAX_CATEGORIES, MAX_COUNTS

MAX_BYTES = 2**31
MAX_PARQUET_CELLS = 1_000_000_000
MAX_COLUMNS = 20_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The input is past the limit of {MAX_BYTES:,} bytes, once decompressed. "
            "Keep only the columns needed, or pass a data frame."
        )


def check_parquet_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_PARQUET_CELLS:
        raise ValueError(
            f"The file has {rows:,} rows of {columns:,} columns, past the limit of "
            f"{MAX_PARQUET_CELLS:,} cells. Keep only the columns needed, or pass a data frame."
        )


def check_columns(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {columns:,} columns, past the limit of {MAX_COLUMNS:,}. "
            f"If each row is a cluster, pass {option('wide', True)}."
        )


def check_categories(name: str, distinct: int, observations: int | None = None) -> None:
    """Refuse too many categories, or nearly one for each observation."""
    if distinct > MAX_CATEGORIES:
        problem = f"at least {distinct:,} different values, past the limit of {MAX_CATEGORIES:,}"
    elif observations and distinct >= 100 and distinct > 0.9 * observations:
        problem = f"{distinct:,} different values in only {observations:,} observations"
    else:
        return
    raise ValueError(
        f"{quoted(name)} has {problem}. Are they identifiers or "
        f"measurements? Pass the column of categories as {option('category')}."
    )


def check_counts(clusters: int, categories: int) -> None:
    if clusters * categories > MAX_COUNTS:
        raise ValueError(
            f"{clusters:,} clusters by {categories:,} categories is past the limit of "
            f"{MAX_COUNTS:,} counts. Check {option('cluster')} and {option('category')}."
        )
