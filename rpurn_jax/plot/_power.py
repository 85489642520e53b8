"""Power against the number of draws."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rpurn_jax import theory
from rpurn_jax._core.arguments import as_floats
from rpurn_jax._core.urn import AnyUrn, Urn
from rpurn_jax._errors import check_type
from rpurn_jax.plot import _style as style

_TARGET = 0.8


def power(
    urn: AnyUrn, alternative: ArrayLike, *, num_clusters: int = 1, level: float = 0.05
) -> Figure:
    """Draw `theory.power` against N, for the urn and for independent draws.

    The N that gives 80% power is marked on each curve.

    Args:
        urn: the null hypothesis.
        alternative: the true long-run frequencies, shape (k,).
        num_clusters: the clusters, each of N draws.
        level: the test's false-alarm rate.

    Returns:
        A figure with one panel.

    Example:
        >>> figure = rp.plot.power(rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2]), [0.42, 0.3, 0.28])
        >>> figure.axes[0].lines[0].get_label()
        'the urn: 80% at N = 3,211'
    """
    check_type("urn", urn, AnyUrn, "an Urn or a MultiscaleUrn")
    alternative = as_floats("alternative", alternative)
    if urn.batch_shape or alternative.ndim != 1:
        raise ValueError(
            f"Give one urn and one alternative, got the batch shape {urn.batch_shape} and "
            f"an alternative of shape {alternative.shape}."
        )
    test: dict[str, Any] = {"num_clusters": num_clusters, "level": level}
    with jax.enable_x64(True):
        urn = type(urn)(*(np.asarray(x, float) for x in jax.tree.leaves(urn)))
        urns = urn, Urn(0, 0, urn.b0)
        needed = [int(theory.sample_size(x, alternative, _TARGET, **test)) for x in urns]
        ends = max(min(needed) / 10, 1), min(4 * max(needed), 2**30)
        steps = np.geomspace(*ends, 100).round().astype(int)
        curves = [np.asarray(theory.power(x, alternative, steps, **test)) for x in urns]

    figure = style.new_figure(3.8)
    ax = figure.subplots()
    looks = ("the urn", style.BLUE, "-"), ("independent draws", style.ORANGE, "--")
    for curve, size, (name, colour, dashes) in zip(curves, needed, looks, strict=True):
        ax.plot(steps, curve, dashes, color=colour, label=f"{name}: {_TARGET:.0%} at N = {size:,}")
        ax.plot(size, _TARGET, "o", color=colour)
    ax.axhline(_TARGET, color=style.GREY, lw=0.8, zorder=0)
    where = f" in each of {num_clusters:,} clusters" if num_clusters > 1 else ""
    ax.set(ylim=(0, 1.02), xlabel=f"N, the draws{where}", ylabel=f"power at {100 * level:g}%")
    ax.margins(x=0)
    style.log_x(ax)
    return style.finish(figure, ax)
