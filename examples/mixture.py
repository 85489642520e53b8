"""A mixture of two urns, fitted to clusters of unequal lengths by SVI with minibatches."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use fewer households and steps of SVI")
parser.add_argument("--out", default="mixture.png")
options = parser.parse_args()
households, iterations = (400, 2000) if options.small else (2000, 6000)
longest, batch_size = 120, 100

# Both kinds of household have the same long-run shares, and differ only in their memory.
truth = {"loyal": 0.3, "alpha": np.array([0.1, 1.0]), "beta": np.array([0.9, 0.6])}
rng = np.random.default_rng(4)
is_loyal, lengths = rng.random(households) < truth["loyal"], rng.integers(5, longest, households)
urns = rp.Urn(*(truth[name][is_loyal.astype(int)] for name in ("alpha", "beta")), [0.5, 0.3, 0.2])
brands = rp.RescaledPolya(urns, longest, lengths=lengths).sample(jax.random.key(4))


def joint(values: dict, brands: jax.Array, lengths: jax.Array) -> jax.Array:
    """Return log P(kind, purchases), shape (kinds, households)."""
    urns = rp.Urn(values["alpha"][:, None], values["beta"][:, None], values["p0"])
    shares = jnp.array([[1 - values["loyal"]], [values["loyal"]]])
    return jnp.log(shares) + rp.log_likelihood(urns, brands, lengths=lengths, by_cluster=True)


def model(brands: jax.Array, lengths: jax.Array) -> None:
    values = {
        "loyal": numpyro.sample("loyal", dist.Uniform()),
        "alpha": numpyro.sample("alpha", dist.Exponential().expand([2]).to_event(1)),
        "beta": numpyro.sample("beta", dist.Uniform().expand([2]).to_event(1)),
        "p0": numpyro.sample("p0", dist.Dirichlet(jnp.ones(3))),
    }
    with numpyro.plate("household", len(brands), subsample_size=batch_size) as rows:
        numpyro.factor("brands", jax.nn.logsumexp(joint(values, brands[rows], lengths[rows]), 0))


# The start decides which of the two kinds is called loyal.
start = {"loyal": 0.5, "alpha": jnp.array([0.3, 0.6]), "beta": jnp.array([0.7, 0.7])}
guide = autoguide.AutoMultivariateNormal(model, init_loc_fn=init_to_value(values=start))
optimiser = numpyro.optim.Adam(lambda step: 0.03 * 0.02 ** (step / iterations))
svi = SVI(model, guide, optimiser, Trace_ELBO())
data = brands, jnp.asarray(lengths)
fitted = svi.run(jax.random.key(1), iterations, *data, progress_bar=False).params
samples = guide.sample_posterior(jax.random.key(2), fitted, sample_shape=(1000,))
with np.printoptions(precision=3):
    for name, value in truth.items():
        rows = np.reshape(samples[name], (1000, -1))
        print(f"{name}: {rows.mean(0)} ± {rows.std(0)}, truth {value}")
chance = jax.nn.softmax(joint(guide.median(fitted), *data), 0)[1]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for kind, (label, colour) in enumerate((("casual", "#56B4E9"), ("loyal", "#D55E00"))):
    style = {"color": colour, "label": label, "markersize": 3, "alpha": 0.6}
    left.plot(samples["alpha"][:, kind], samples["beta"][:, kind], ".", **style)
    right.plot(lengths[is_loyal == kind], chance[is_loyal == kind], ".", **style)
left.plot(truth["alpha"], truth["beta"], "k+", markersize=14, label="truth")
left.set(xlabel=r"$\alpha$", ylabel=r"$\beta$", title="Posterior samples of the two urns")
left.legend(frameon=False, markerscale=1.5)
right.set(
    xlabel="purchases", ylabel="chance of being loyal", title="Households, by their true kind"
)
figure.savefig(options.out, dpi=110)
