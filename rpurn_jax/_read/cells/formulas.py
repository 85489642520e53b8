"""Labels that a spreadsheet would run as formulas, and the apostrophe that marks them as text."""

from rpurn_jax._read.cells.numerals import is_number


def protected(label: str) -> str:
    """Mark a formula as text. One that has the mark gets another, so that it too reads back."""
    return f"'{label}" if _is_formula(label) else label


def unprotected(texts: list[str]) -> list[str]:
    """Undo `protected`, unless a bare formula shows that the column has not been through it."""
    marked = {text for text in texts if text.startswith("'") and _is_formula(text)}
    if not marked or any(_is_formula(text) and text not in marked for text in texts):
        return texts
    return [text[1:] if text in marked else text for text in texts]


def _is_formula(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.lstrip().startswith(("=", "+", "-", "@")) and not is_number(bare)
