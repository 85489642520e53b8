"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021).

Each takes draws of shape (chain, draw, quantities). They agree with ArviZ's, but handle thousands
of quantities at once, and spare every fit the seconds that importing ArviZ takes.
"""

import numpy as np
from numpyro import diagnostics
from scipy import special


def r_hat_and_ess_bulk(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both, from one ranking of the draws."""
    folded = abs(draws - np.median(draws, axis=(0, 1)))
    bulk, tails = (_normal_scores(_halves(x)) for x in (draws, folded))
    return np.fmax(*map(diagnostics.gelman_rubin, (bulk, tails))), _ess(bulk)


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return _ess(_normal_scores(_halves(draws)))


def ess_tail(draws: np.ndarray) -> np.ndarray:
    quantiles = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.minimum(*(_ess(_halves(draws <= edge).astype(float)) for edge in quantiles))


def _ess(draws: np.ndarray) -> np.ndarray:
    total = draws.shape[0] * draws.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        return total / np.maximum(
            total / diagnostics.effective_sample_size(draws), 1 / np.log10(total)
        )


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank. Ties share their mean rank."""
    total = draws.shape[0] * draws.shape[1]
    rows = np.ascontiguousarray(draws.reshape(total, -1).T)
    # SciPy's `rankdata` sorts stably, which takes several times as long.
    order = (rows.argsort(1) + total * np.arange(len(rows))[:, None]).ravel()
    ordered = rows.ravel()[order]
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    is_new[::total] = True
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=len(order))
    quantiles = special.ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))
    scores = np.empty(rows.shape)
    scores.ravel()[order] = quantiles[2 * (firsts % total) + ties - 1].repeat(ties)
    scores[np.isnan(rows).any(1)] = np.nan
    return scores.T.reshape(draws.shape)
