"""RescaledPolya inside your own NumPyro model: a covariate moves each cluster's p0."""

import argparse

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use less data and fewer draws")
parser.add_argument("--out", default="own_model.png")
options = parser.parse_args()
households, purchases, num_draws = (25, 60, 200) if options.small else (60, 100, 500)


def model(discount: jax.Array, brands: jax.Array | None = None) -> None:
    """A household's discount changes its long-run chance of buying brand 1."""
    alpha = numpyro.sample("alpha", dist.Exponential(1.0))
    beta = numpyro.sample("beta", dist.Uniform(0.0, 1.0))
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 1.5))
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.5))
    chance = jax.nn.sigmoid(intercept + slope * discount)
    # b0 sums to 1, which pins the scale that data cannot tell.
    urn = rp.Urn(alpha, beta, b0=jnp.stack([1 - chance, chance], axis=-1))
    with numpyro.plate("household", len(discount)):
        numpyro.sample("brands", rp.RescaledPolya(urn, purchases), obs=brands)


truth = {"alpha": 0.5, "beta": 0.7, "intercept": -0.5, "slope": 1.0}
discount = jnp.linspace(-1.5, 1.5, households)
simulator = Predictive(numpyro.handlers.condition(model, truth), num_samples=1)
brands = simulator(jax.random.key(2), discount)["brands"][0]

sizes = {"num_warmup": num_draws, "num_samples": num_draws, "num_chains": 2}
mcmc = MCMC(NUTS(model), **sizes, chain_method="vectorized", progress_bar=False)
mcmc.run(jax.random.key(1), discount, brands)
result = az.from_numpyro(mcmc, log_likelihood=False)
print(az.summary(result).assign(truth=truth))

intercepts, slopes = (result.posterior[name].to_numpy().ravel() for name in ("intercept", "slope"))
curves = jax.nn.sigmoid(intercepts[:, None] + np.outer(slopes, discount))
figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
band = np.quantile(curves, [0.025, 0.975], axis=0)
axes.fill_between(discount, *band, color="#56B4E9", alpha=0.5, linewidth=0, label="p0, 95% band")
true_curve = jax.nn.sigmoid(truth["intercept"] + truth["slope"] * discount)
axes.plot(discount, true_curve, color="black", label="true p0")
axes.plot(discount, brands.mean(1), "o", color="#D55E00", markersize=4, label="a household's share")
axes.set(xlabel="discount, standardised", ylabel="share of brand 1", ylim=(0, 1))
axes.legend(frameon=False)
figure.savefig(options.out, dpi=110)
