"""The values of flags, from their text."""

import csv
import math
import os
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

Weights: TypeAlias = list[float] | dict[str, float]


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"expected a number, got {text!r}.")
    return value


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = number(text)
        if value % 1 or not least <= value <= most:
            raise ArgumentTypeError(
                f"expected a whole number from {least:,} to {most:,}, got {text!r}."
            )
        return int(value)

    return parse


def level(text: str) -> float:
    if not 0.5 <= (value := number(text)) < 1:
        raise ArgumentTypeError(
            f"expected a coverage from 0.5 to below 1, got {text!r}. To reject at 5%, pass 0.95."
        )
    return value


def items(text: str) -> list[str]:
    """Split at commas, except inside double quotes."""
    try:
        return [item.strip() for item in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        raise ArgumentTypeError(f"expected one line with commas, got {text!r}.") from None


def condition(text: str) -> tuple[str, list[str]]:
    """Accept chosen=1 or kind=view,buy. Nothing after the sign means an empty cell."""
    name, sign, wanted = (part.strip() for part in text.partition("="))
    if not name or not sign or name[-1] in "!<>":
        raise ArgumentTypeError(f"expected COLUMN=VALUE or COLUMN=A,B, got {text!r}.")
    return name, items(wanted) or [""]


def pairs(text: str) -> dict[str, float]:
    by_name: dict[str, float] = {}
    for item in items(text) or [""]:
        name, _, value = (part.strip() for part in item.rpartition("="))
        if not name:
            raise ArgumentTypeError(f"expected NAME=NUMBER, got {item!r}.")
        if name in by_name:
            raise ArgumentTypeError(f"{name!r} is given twice.")
        by_name[name] = number(value)
    return by_name


def weights(text: str) -> Weights:
    """Accept .5,.3,.2 or a=.5,b=.5."""
    return pairs(text) if "=" in text else [number(item) for item in items(text) or [""]]


def start(text: str) -> str | Weights:
    return text if text == "long-run" else weights(text)


def memory_by_cluster(text: str) -> bool | str:
    if text not in ("", "partial"):
        raise ArgumentTypeError(f"expected partial or nothing, got {text!r}.")
    return text or True


def p0(text: str) -> str | Path | Weights:
    if text in ("uniform", "common"):
        return text
    if _is_file(text):
        return input_path(text)
    if "," in text or "=" in text:
        return weights(text)
    raise ArgumentTypeError(
        f"expected uniform, common, shares such as .5,.3,.2 or a=.5,b=.5, or a file, got {text!r}."
    )


def lam(text: str) -> str | float | Path | dict[str, float]:
    if text in ("spectrum", "fit", "clusters"):
        return text
    try:
        return number(text)
    except ArgumentTypeError:
        if _is_file(text):
            return input_path(text)
    urn = pairs(text) if "=" in text else {}
    if not {"alpha", "beta"} <= urn.keys() <= {"alpha", "beta", "b0_total"}:
        raise ArgumentTypeError(
            "expected spectrum, fit, clusters, a number, a saved fit that exists, or an urn such "
            f"as alpha=0.3,beta=0.9 (and b0_total, if it is not 1), got {text!r}."
        )
    return urn


def input_path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def output_path(text: str) -> Path:
    if text in ("", "-"):
        raise ArgumentTypeError(f"expected the name of a file, got {text!r}.")
    return input_path(text)


def _is_file(text: str) -> bool:
    return os.path.exists(input_path(text)) and bool(text)
