"""The look that the pictures share."""

import io
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from rpurn_jax._display import printable

# From Okabe and Ito's palette for colour-blind readers. Shape or dashes repeat what colour says.
BLUE, SKY, ORANGE, GREY = "#0072B2", "#56B4E9", "#D55E00", "#999999"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# A browser may draw the text in a wider font.
_LEGEND_SHARE = 0.92


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def new_figure(height: float) -> Figure:
    return Picture(figsize=(8, height), layout="constrained")


def finish(figure: Figure, legend_from: Axes, columns: int = 3) -> Figure:
    """Put the legend under the panels, where it can hide nothing, in columns that fit."""
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = legend_from.get_legend_handles_labels()
    for count in range(columns, 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=count, frameon=False
        )
        if count == 1 or legend.get_window_extent().width <= _LEGEND_SHARE * figure.bbox.width:
            break
        legend.remove()
    return figure


def say_what_is_shown(figure: Figure, *selections: str) -> None:
    """Head the figure with those of the selections that leave something out."""
    if lines := [x for x in selections if x]:
        figure.suptitle("\n".join(lines), fontsize="medium")


def selection(shown: Sized, total: int, which: str) -> str:
    """Word a choice for `say_what_is_shown`."""
    return f"{len(shown)} of {total:,} {which}" if len(shown) < total else ""


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium", **AS_TEXT)


def label_rows(ax: Axes, labels: Iterable[Any]) -> None:
    """Name rows 0, 1, 2 and so on, from the top down."""
    names = [printable(label, 28) for label in labels]
    ax.set_yticks(range(len(names)), names, **AS_TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)


def plain_numbers(axis: Axis) -> None:
    """Write 10,000 and not a power of ten."""
    axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if 1000 <= abs(x) < 1e10 else f"{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def percent_axis(axis: Axis) -> None:
    axis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
    axis.set_major_formatter(lambda x, _: f"{100 * x:g}%")


def time_axis(axis: Axis, times: np.ndarray) -> None:
    """Label steps, other numbers or dates."""
    if times.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator())
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return
    axis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))
    # Four digits may be a year, which takes no comma.
    axis.set_major_formatter(lambda x, _: f"{x:,.15g}" if abs(times).max() >= 1e4 else f"{x:.10g}")


def log_x(ax: Axes) -> None:
    """Make the x axis logarithmic, once its data is in place."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 4:
        locator: ticker.Locator = ticker.MaxNLocator(5)
    elif high / low < 300:
        locator = ticker.LogLocator(subs=(1, 2, 5))
    else:
        locator = ticker.LogLocator(numticks=5)
    ax.xaxis.set_major_locator(locator)
    plain_numbers(ax.xaxis)


def commonest(counts: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of the largest counts, in their own order."""
    return np.sort(np.argsort(-counts, kind="stable")[:most])
