"""The sampler, likelihood and fit as vmap of scan, with NumPyro's default NUTS."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import MCMC, NUTS


@functools.partial(jax.jit, static_argnums=(4, 5))
def simulate(
    key: Array, alpha: float, beta: float, b0: Array, num_steps: int, num_clusters: int
) -> Array:
    def step(B: Array, key: Array) -> tuple[Array, Array]:
        colour = jax.random.categorical(key, jnp.log(b0 + B))
        return beta * B + alpha * jax.nn.one_hot(colour, len(b0)), colour.astype(jnp.int8)

    def path(key: Array) -> Array:
        return lax.scan(step, jnp.zeros_like(b0), jax.random.split(key, num_steps))[1]

    return jax.vmap(path)(jax.random.split(key, num_clusters))


def scan(
    alpha: Array,
    beta: Array,
    b0: Array,
    draws: Array,
    p0: Array | None = None,
    B0: Array | float = 0,
) -> Array:
    """Return the log-likelihood of clusters of one length, by the quickest plain scan that we know.

    alpha and beta broadcast against B, which is (clusters, k), or (memories, clusters, k).
    """

    def step(B: Array, now: tuple) -> tuple[Array, Array]:
        drawn = jax.nn.one_hot(now[0], b0.shape[-1], dtype=b0.dtype)
        weights = (b0 if now[1] is None else b0.sum() * now[1]) + (B.sum(0) if B.ndim > 2 else B)
        return beta * B + alpha * drawn, (weights * drawn).sum(-1) / weights.sum(-1)

    shape = jnp.broadcast_shapes(alpha.shape, (len(draws), b0.shape[-1]))
    return jnp.log(lax.scan(step, jnp.full(shape, B0, b0.dtype), (draws.T, p0))[1]).sum()


def generalised_scan(
    alpha: Array,
    beta: Array,
    b0: Array,
    draws: Array,
    lengths: Array | None = None,
    reinforcement: Array | None = None,
    retention: Array | None = None,
) -> Array:
    """As `scan`, with lengths or with factors of the shape (clusters or 1, steps)."""

    def step(B: Array, now: tuple) -> tuple[Array, Array]:
        drawn = jax.nn.one_hot(now[0], b0.shape[-1], dtype=b0.dtype)
        B = B if now[2] is None else now[2][:, None] * B
        added = alpha if now[1] is None else alpha * now[1][:, None]
        return beta * B + added * drawn, ((b0 + B) * drawn).sum(-1) / (b0 + B).sum(-1)

    by_step = jax.tree.map(jnp.transpose, (draws, reinforcement, retention))
    psi = lax.scan(step, jnp.zeros((len(draws), b0.shape[-1]), b0.dtype), by_step)[1]
    psi = psi if lengths is None else jnp.where(jnp.arange(len(psi))[:, None] < lengths, psi, 1)
    return jnp.log(psi).sum()


def padded(codes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return a row for each cluster, filled out with -1."""
    draws = np.full((len(lengths), lengths.max()), -1, np.int32)
    draws[np.arange(lengths.max()) < lengths[:, None]] = codes
    return draws


def log_likelihood(
    alpha: Array, beta: Array, b0: Array, draws: Array, shifts: Array | None = None
) -> Array:
    """alpha and beta may have a value for each memory. `shifts` move log p0 at each draw."""
    several = jnp.ndim(alpha) > 0
    alpha, beta = (x[:, None] if several else x for x in (alpha, beta))

    def path(b0: Array, draws: Array, shifts: Array | None) -> Array:
        def step(B: Array, now: tuple) -> tuple[Array, Array]:
            drawn = jax.nn.one_hot(now[0], len(b0))
            weights = (b0 if now[1] is None else now[1]) + (B.sum(0) if several else B)
            return beta * B + alpha * drawn, weights @ drawn / weights.sum()

        moved = None if shifts is None else jax.nn.softmax(jnp.log(b0) + shifts)
        psi = lax.scan(step, jnp.zeros_like(alpha * b0), (draws, moved))[1]
        return jnp.log(jnp.where(draws >= 0, psi, 1)).sum()

    return jax.vmap(path, (0 if b0.ndim > 1 else None, 0, 0))(b0, draws, shifts).sum()


def model(draws: Array, k: int, pooling: str, memories: int, terms: tuple | None) -> None:
    """`terms` are the centred covariates of each draw in their units, and those units."""
    w = numpyro.sample("w", dist.Uniform())
    if memories == 1:
        beta, split = numpyro.sample("beta", dist.Uniform()), 1
    else:
        # The gaps between sorted uniforms are a flat Dirichlet.
        gaps = numpyro.sample("gaps", dist.Dirichlet(jnp.ones(memories + 1)))
        beta = numpyro.deterministic("beta", gaps.cumsum()[:-1])
        split = numpyro.sample("split", dist.Dirichlet(jnp.ones(memories)))
    alpha = numpyro.deterministic("alpha", w / (1 - w) * (1 - beta) * split)
    p0, shifts = _p0(k, pooling, len(draws)), None
    if terms is not None:
        x, units = terms
        with numpyro.plate("term", len(units)):
            scaled = numpyro.sample("scaled", dist.ZeroSumNormal(2.0, (k,)))
        numpyro.deterministic("coefficient", scaled / units[:, None])
        shifts = x @ scaled
    numpyro.factor("log_likelihood", log_likelihood(alpha, beta, p0, draws, shifts))


def generalised_model(
    draws: Array, k: int, pooling: str, pools_memory: bool, clock: tuple | None, terms: tuple | None
) -> None:
    """`clock` has each draw's gap, a typical gap and a cluster's longest span, and `terms` has each
    draw's covariates, their means and their units.
    """
    retention = reinforcement = None
    kept = factor = 1
    if clock is not None:
        gaps, typical, span = clock
        h = numpyro.sample("h", dist.Uniform())
        half_life = numpyro.deterministic("half_life", (typical * span) ** 0.5 * (h / (1 - h)) ** 2)
        retention, kept = 0.5 ** (gaps / half_life), 0.5 ** (typical / half_life)
    if terms is not None:
        x, means, units = terms
        coefficient = numpyro.sample("reinforcement", dist.Normal(0, 2 / units))
        reinforcement, factor = jnp.exp(x @ coefficient), jnp.exp(means @ coefficient)
    w, of = numpyro.sample("w", dist.Uniform()), "_mean" * pools_memory
    beta = numpyro.sample(f"beta{of}", dist.Uniform())
    alpha = numpyro.deterministic(f"alpha{of}", w / (1 - w) * (1 - beta * kept) / factor)
    if pools_memory:
        spreads = [numpyro.sample(f"{x}_spread", dist.HalfNormal(1.5)) for x in ("alpha", "beta")]
        offsets = numpyro.sample("offsets", dist.Normal().expand((2, len(draws), 1)))
        alpha *= jnp.exp(spreads[0] * offsets[0])
        beta = jax.nn.sigmoid(jax.scipy.special.logit(beta) + spreads[1] * offsets[1])
    p0, lengths = _p0(k, pooling, len(draws)), (draws >= 0).sum(1)
    total = generalised_scan(
        alpha, beta, p0, jnp.maximum(draws, 0), lengths, reinforcement, retention
    )
    numpyro.factor("log_likelihood", total)


def _p0(k: int, pooling: str, num_clusters: int) -> Array:
    p0 = numpyro.sample("p0" if pooling == "complete" else "p0_mean", dist.Dirichlet(jnp.ones(k)))
    if pooling == "partial":
        spread = numpyro.sample("spread", dist.Beta(1.25, 2.0))
        concentration = numpyro.deterministic("concentration", 1 / spread**2 - 1)
        with numpyro.plate("cluster", num_clusters):
            p0 = numpyro.sample("p0", dist.Dirichlet(concentration * p0))
    return p0


def fit(
    codes: np.ndarray,
    lengths: np.ndarray,
    k: int,
    pooling: str,
    num_draws: int,
    seed: int,
    memories: int = 1,
    x: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    terms = None
    if x is not None:
        units = _units(x)
        terms = jnp.asarray(((x - x.mean(0)) / units)[padded(np.arange(len(x)), lengths)]), units
    arguments = jnp.asarray(padded(codes, lengths)), k, pooling, memories, terms
    return _sample(model, arguments, num_draws, seed)


def fit_generalised(
    codes: np.ndarray,
    lengths: np.ndarray,
    k: int,
    pooling: str,
    num_draws: int,
    seed: int,
    pools_memory: bool,
    times: np.ndarray | None,
    x: np.ndarray | None,
) -> dict[str, np.ndarray]:
    places, clock, terms = padded(np.arange(len(codes)), lengths), None, None
    if times is not None:
        gaps = np.diff(times[places], prepend=times[places[:, :1]]) * (places >= 0)
        between = gaps[:, 1:][places[:, 1:] >= 0]
        typical = np.median(between[between > 0]) * (between > 0).mean()
        clock = jnp.asarray(gaps), typical, gaps.sum(1).max()
    if x is not None:
        terms = jnp.asarray(x[places]), x.mean(0), _units(x)
    arguments = jnp.asarray(padded(codes, lengths)), k, pooling, pools_memory, clock, terms
    return _sample(generalised_model, arguments, num_draws, seed)


def _units(x: np.ndarray) -> np.ndarray:
    two_valued = [len(np.unique(column)) == 2 for column in x.T]
    return np.where(two_valued, np.ptp(x, axis=0), 2 * x.std(0))


def _sample(model: Callable, arguments: tuple, num_draws: int, seed: int) -> dict[str, np.ndarray]:
    """Run a chain on each of two devices, with a warm-up half as long as the draws."""
    mcmc = MCMC(
        NUTS(model),
        num_warmup=num_draws // 2,
        num_samples=num_draws,
        num_chains=2,
        chain_method="parallel" if jax.device_count() > 1 else "vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), *arguments)
    return jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))
