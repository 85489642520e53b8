"""One label for each way of spelling it, and the order of labels."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.bytes import check_decoded
from rpurn_jax._read.cells.formulas import unprotected
from rpurn_jax._read.cells.marks import MISSING_MARKS, suspected_marks
from rpurn_jax._read.cells.numerals import EXPONENT
from rpurn_jax._read.cells.text import Coded, cell_text, fold, label_keys, trim
from rpurn_jax._read.layout.observations import EMPTY_LABEL
from rpurn_jax._read.options import Options

_NUMBER = re.compile(rf"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)({EXPONENT})?")
# Leading zeros and plus signs mark codes, which keep their spelling. So does "12e123".
_QUANTITY = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE]([+-][0-9]{3}|[+-]?[0-9]{1,2}))?")
_CONTROL = re.compile(r"[\x00-\x1f]")


def to_labels(
    column: Coded, name: str, options: Options, categories: Any = None, levels: Sequence[str] = ()
) -> Coded:
    """Merge the spellings of each label, and put the labels in order.

    That is the order of `categories`, or else of the `levels` of an ordered categorical, or else
    they are sorted. Under `max_categories`, labels that `categories` lacks come after its own.
    """
    given = [] if categories is None else given_labels(categories)
    if levels := () if given else levels:
        column = Coded(column.codes.astype(np.int32) + len(levels), [*levels, *column.texts])
    sizes = np.bincount(column.codes, minlength=len(column.texts))
    used = [*range(len(levels)), *np.flatnonzero(sizes).tolist()]
    texts = [trim(column.texts[code]) or EMPTY_LABEL for code in used]
    check_decoded(texts, name, options)
    if options.delimited and not any(label.startswith("'") and label in texts for label in given):
        texts = unprotected(texts)
    # Files have semicolons because their commas are decimal marks.
    decimal = options.decimal or ("," if options.semicolons else ".")
    if _are_numbers(texts):
        exact = set(given)
        texts = [text if text in exact else _plain_number(text, decimal) for text in texts]
    if given:
        chosen = _match(texts, given, name, decimal, options)
        labels = list(dict.fromkeys([*given, *chosen]))
    else:
        chosen = _commonest_spellings(texts, sizes[used].tolist(), options)
        labels = list(dict.fromkeys(chosen)) if levels else _sorted(set(chosen))
    if len(set(chosen)) < len(chosen):
        _note_merges([column.texts[code] for code in used], chosen, name, options)
    position = {label: index for index, label in enumerate(labels)}
    recoded = np.zeros(len(column.texts), np.min_scalar_type(-len(labels)))
    recoded[used] = [position[label] for label in chosen]
    return Coded(recoded[column.codes], labels)


def note_doubtful(labels: list[str], name: str, options: Options, sentinels: bool = False) -> None:
    """Point out labels that are kept as they are but may be slips."""
    if marks := suspected_marks(labels, sentinels):
        kept = (
            "were kept as labels. If they mark" if marks[1:] else "was kept as a label. If it marks"
        )
        options.note(
            f"In {quoted(name)}, {listed(marks, 20)} {kept} missing values, pass "
            f"{option('missing_marks', marks[:20])}."
        )
    known = set(labels)
    if slips := [label for label in labels if _looks_like_slip(label, known)]:
        options.note(
            f"In {quoted(name)}, {listed(slips)} may be a slip, but was kept as a label of its own."
        )


def _looks_like_slip(label: str, known: set[str]) -> bool:
    """Whether a label holds a control code, or is another with a mark or a ".0" after it."""
    stem = label.rstrip(".,;") if label[-1] in ".,;" else label.removesuffix(".0")
    return (stem != label and stem in known) or bool(_CONTROL.search(label))


def _are_numbers(texts: Iterable[str]) -> bool:
    return all(
        _NUMBER.fullmatch(text) or text == EMPTY_LABEL or text.lower() in MISSING_MARKS
        for text in texts
    )


def _plain_number(text: str, decimal: str) -> str:
    number = text.replace(",", ".") if decimal == "," and "." not in text else text
    if number.isdigit() or not _QUANTITY.fullmatch(number):
        return text
    if re.search(r"[eE][+-][0-9]{3}", number) and abs(Decimal(number).adjusted()) > 99:
        return format(Decimal(number).normalize(), "e")
    plain = format(Decimal(number), "f")
    plain = plain.rstrip("0").rstrip(".") if "." in plain else plain
    return "0" if plain == "-0" else plain


def _commonest_spellings(texts: list[str], sizes: list[int], options: Options) -> list[str]:
    keys = label_keys(texts, options.match_case)
    if len(set(keys)) == len(keys):
        return texts
    totals: dict[str, int] = defaultdict(int)
    for text, size in zip(texts, sizes, strict=True):
        totals[text] += size
    # Equally common spellings are settled by the text, so that the order of rows cannot matter.
    key_of = dict(zip(texts, keys, strict=True))
    best = {key_of[text]: text for text in sorted(totals, key=lambda text: (totals[text], text))}
    return [best[key] for key in keys]


def _sorted(labels: Iterable[str]) -> list[str]:
    def value(label: str) -> Decimal:
        return Decimal(label.replace(",", ".") if _NUMBER.fullmatch(label) else "Infinity")

    plain = sorted(labels)
    return sorted(plain, key=value) if _are_numbers(plain) else plain


def given_labels(categories: Any) -> list[str]:
    if isinstance(categories, str | bytes | set | frozenset) or not np.iterable(categories):
        raise ValueError(f"categories must be a list of labels, got {categories!r}.")
    given = [trim(cell_text(label)) for label in categories]
    if not given or not all(given) or len(set(given)) < len(given):
        raise ValueError(f"{option('categories')} must be distinct labels, got [{listed(given)}].")
    return given


def _match(
    texts: list[str], given: list[str], name: str, decimal: str, options: Options
) -> list[str]:
    """Match exactly where possible, so that giving both "a" and "A" keeps them apart."""
    exact = set(given)
    alike = defaultdict(list)
    keys = label_keys([*(_plain_number(x, decimal) for x in given), *texts], options.match_case)
    for label, key in zip(given, keys, strict=False):
        alike[key].append(label)
    own = keys[len(given) :]
    matches = [[x] if x in exact else alike[key] for x, key in zip(texts, own, strict=True)]
    if options.max_categories is not None:
        spellings = dict(zip(own, texts, strict=True))
        matches = [match or [spellings[key]] for match, key in zip(matches, own, strict=True)]
    if unknown := [text for text, match in zip(texts, matches, strict=True) if len(match) != 1]:
        message = (
            f"{quoted(name)} holds {listed(unknown)}, not among {option('categories')}: "
            f"{listed(given, 20)}."
        )
        if set(unknown) & set(suspected_marks([*given, *unknown], sentinels=True)):
            message += f" If that marks a missing value, pass {option('missing_marks')}."
        raise ValueError(message)
    return [match[0] for match in matches]


def _note_merges(spellings: list[str], labels: list[str], name: str, options: Options) -> None:
    groups = defaultdict(set)
    for spelling, label in zip(spellings, labels, strict=True):
        groups[label].add(spelling)
    merges = [
        f"{listed(sorted(group - {label}))} into {quoted(label)}"
        for label, group in sorted(groups.items())
        if len(group) > 1
    ]
    if merges:
        rest = f"; and {len(merges) - 5:,} more" if len(merges) > 5 else ""
        by_case = any(
            len(set(label_keys(list(x), True))) > len(set(map(fold, x)))
            for x in groups.values()
            if len(x) > 1
        )
        ask = f" If case tells them apart, pass {option('match_case', True)}." if by_case else ""
        options.note(
            f"In {quoted(name)}, spellings of one label were merged: "
            f"{'; '.join(merges[:5])}{rest}.{options.unless_given('match_case', ask)}"
        )
