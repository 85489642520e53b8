"""A multinomial logit that takes the observations as independent."""

import numpy as np
from scipy import linalg, special


def fit_logit(codes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return coefficients that sum to 0 over the categories, and their standard errors."""
    k, x = codes.max() + 1, np.column_stack([np.ones(len(x)), x])
    contrasts, free = linalg.helmert(k), np.zeros((x.shape[1], k - 1))
    for _ in range(12):
        p = special.softmax(x @ free @ contrasts, 1)
        variances = contrasts @ (p[..., None] * (np.eye(k) - p[:, None])) @ contrasts.T
        information = np.einsum("ni,nj,nab->iajb", x, x, variances).reshape(free.size, -1)
        score = x.T @ (np.eye(k)[codes] - p) @ contrasts.T
        free += np.linalg.solve(information, score.ravel()).reshape(free.shape)
    basis = np.kron(np.eye(x.shape[1]), contrasts)
    errors = np.sqrt(np.diag(basis.T @ np.linalg.solve(information, basis)))
    return (free @ contrasts)[1:], errors.reshape(-1, k)[1:]
