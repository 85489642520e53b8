"""Agreement by lag, against the model."""

from matplotlib.figure import Figure

from rpurn_jax._checks.check import ModelCheck
from rpurn_jax._errors import check_type
from rpurn_jax.plot import _style as style


def kappa(check: ModelCheck) -> Figure:
    """Draw Cohen's kappa by lag, against the urn's 95% posterior predictive band.

    Args:
        check: the result of `check`.

    Returns:
        A figure with one panel.

    Example:
        >>> fit = rp.fit(rp.example_data("seattle_rain"))
        >>> rp.plot.kappa(rp.check(fit)).axes[0].get_ylabel()
        "Cohen's kappa"
    """
    check_type("check", check, ModelCheck, "the result of check")
    table, figure = check.kappa, style.new_figure(3.6)
    ax, lags = figure.subplots(), table.index.to_numpy()
    ax.axhline(0, color=style.GREY, lw=0.8)
    ax.plot(lags, table["model"], color=style.BLUE, label="the urn")
    band = table["lower"], table["upper"]
    if len(lags) > 1:
        ax.fill_between(lags, *band, color=style.SKY, alpha=0.4, lw=0, label="95% band")
    else:
        ax.vlines(lags, *band, color=style.SKY, alpha=0.4, lw=12, label="95% band")
    inside = table["observed"].between(*band)
    for chosen, marker, colour, label in (
        (inside, "o", "black", "observed"),
        (~inside, "D", style.ORANGE, "observed, outside the band"),
    ):
        if chosen.any():
            ax.plot(table["observed"][chosen], marker, color=colour, ms=5, label=label)
    ax.set(xlabel="lag, in steps", ylabel="Cohen's kappa")
    style.log_x(ax)
    if lags[-1] < 5:
        ax.set_xticks(lags)
    return style.finish(figure, ax, columns=4)
