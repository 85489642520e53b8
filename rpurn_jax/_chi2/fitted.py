"""Lambda from the posterior of a fit."""

import jax
import numpy as np

from rpurn_jax._chi2.lam import Source, lam_by_row, short_clusters, start_differs
from rpurn_jax._chi2.nulls import Null
from rpurn_jax._chi2.processes import Holding
from rpurn_jax._core.processes import gathered
from rpurn_jax._core.urn import Urn
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.labels import required_positions
from rpurn_jax._fit.result import POOLING_IN_WORDS, Fit
from rpurn_jax._model.draws import as_urns
from rpurn_jax._warnings import IdentifiabilityWarning, MisfitWarning, RpurnWarning

_MOST_DRAWS = 2000
_MOST_VALUES = 5_000_000
# The default prior leans to short memory, so with little data the plain average rejects too often.
# A tilt of 1 would be flat in log lambda, which loses much power. See docs/calibration.md.
_TILT = 0.2


def from_fit(fit: Fit, null: Null, holding: Holding) -> Source:
    """Return lambda_N for each row. Across processes, a fit may hold each one's own clusters."""
    holding, posterior = holding.for_fit_of(fit.data), fit.posterior
    shared = {
        f"draws of {name} in the fit": posterior[name].to_numpy()
        for name in ("beta", "p0", "p0_mean")
        if name in posterior and "cluster" not in posterior[name].dims
    }
    check_alike(shared, holding.mesh, " Pass the mesh to fit too.")
    several = holding.mesh is not None or len(fit.data.lengths) > 1
    own = float(posterior["lam"].isnull().mean()), len(fit.data.lengths), fit._doubts
    shares, sizes, own_doubts = zip(*gathered(own, holding.mesh), strict=True)
    if (beyond := np.average(shares, weights=sizes)) > 0.5:
        raise ValueError(
            f"The test needs beta < 1, but the fit has beta >= 1 in {beyond:.0%} of its draws."
        )
    lam, gamma = _lam_and_gamma(fit, null, holding)
    doubts = [*{str(x): x for each in own_doubts for x in each}.values()]
    doubts += short_clusters(gamma, null.table.sizes)
    if beyond:
        doubts.append(
            IdentifiabilityWarning(
                "The p-value averages over the draws with beta >= 1 too, at these lengths."
            )
        )
    model = f", with {POOLING_IN_WORDS[fit.pooling]}" if several else ""
    words = f"fitted from the order of the observations{model}"
    tilt = _TILT if fit._default_memory_prior else 0
    return Source(lam, words, (*doubts, *_unsuitable_model(fit, several)), tilt)


def _lam_and_gamma(fit: Fit, null: Null, holding: Holding) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's lambda_N, shape (draws, rows), and its median gamma."""
    table, posterior = null.table, fit.posterior
    own_memory = "cluster" in posterior["lam"].dims
    if not own_memory and "B0" not in posterior:
        # From an empty start p0 does not matter, so one cluster stands for all.
        posterior = posterior.isel(cluster=slice(1), missing_dims="ignore")
    urns = as_urns(posterior, min(_MOST_DRAWS, max(_MOST_VALUES // table.counts.size, 200)))
    off_centre, totals = start_differs(urns), getattr(urns, "B0", 0 * urns.b0).sum(-1)
    own_start = totals.shape[1] > 1 and (off_centre or not np.allclose(totals, totals[:, :1]))
    rows, labels = holding.rows(table)
    places = columns = np.zeros(len(rows), int)
    if own_memory or own_start:
        places = columns = required_positions(labels, fit.data.clusters, "The fit")
    if off_centre and len(rows):
        # How far B0 pulls the counts from p0 depends on p0, and a p-value assumes the null's.
        alpha, beta, b0, B0 = (x[:, places % x.shape[1]] for x in jax.tree.leaves(urns))
        B0 = B0[..., required_positions(table.categories, fit.data.categories, "The fit")]
        urns = Urn(alpha, beta, b0.sum(-1, keepdims=True) * null.implied_p0[rows], B0)
        columns = np.arange(len(rows))
    lam = lam_by_row(urns, columns, table.sizes[rows]) if len(rows) else np.empty((len(totals), 0))
    gamma = np.atleast_1d(fit.posterior["gamma"].median(("chain", "draw")))
    return holding.by_row(rows, lam.T).T, holding.by_row(rows, gamma[places % len(gamma)])


def _unsuitable_model(fit: Fit, several: bool) -> list[RpurnWarning]:
    """Say how the fit's model confuses memory with the departures under test."""
    first = fit.posterior.isel(chain=0, cluster=slice(1), missing_dims="ignore")
    fixed = [
        name
        for name in ("p0", "p0_mean", "concentration")
        if (draws := first.get(f"{name}_centred", first.get(name))) is not None
        and (draws.to_numpy() == draws.to_numpy()[0]).all()
    ]
    doubts = {
        "complete pooling, which takes differences between clusters for memory. That inflates "
        "lambda and hides the differences under test. Use partial pooling.": several
        and fit.pooling == "complete",
        "no pooling, which takes memory for differences between clusters, so the test rejects "
        "too often unless they are long. Use partial pooling.": several and fit.pooling == "none",
        f"{' and '.join(fixed)} fixed. Any departure from that is taken for memory, which "
        "inflates lambda and hides the departure.": bool(fixed),
        "covariates. It allows for the memory alone, so a departure that the covariates explain "
        "counts as real. Their coefficients are the adjusted answer.": fit.formula is not None,
    }
    return [
        MisfitWarning(f"Lambda comes from a fit with {x}") for x, holds in doubts.items() if holds
    ]
