"""The sizes past which data is taken for a slip, before it exhausts the memory."""

MAX_CATEGORIES = 10_000
MAX_COUNTS = 100_000_000


def check_counts(clusters: int, categories: int, advice: str = "") -> None:
    if clusters * categories > MAX_COUNTS:
        raise ValueError(
            f"{clusters:,} clusters by {categories:,} categories is past the limit of "
            f"{MAX_COUNTS:,} counts.{advice}"
        )
