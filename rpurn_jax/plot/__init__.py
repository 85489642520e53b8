"""Pictures of fits, tests and checks.

Each function returns a matplotlib Figure that pyplot knows nothing of. Save it with `savefig`, or
leave it as the last line of a notebook's cell.
"""

from rpurn_jax.plot._changes import changes
from rpurn_jax.plot._clusters import clusters
from rpurn_jax.plot._effects import effects
from rpurn_jax.plot._kappa import kappa
from rpurn_jax.plot._memories import memories
from rpurn_jax.plot._posterior import posterior
from rpurn_jax.plot._power import power
from rpurn_jax.plot._psi import psi
from rpurn_jax.plot._shares import shares

__all__ = [
    "changes",
    "clusters",
    "effects",
    "kappa",
    "memories",
    "posterior",
    "power",
    "psi",
    "shares",
]
