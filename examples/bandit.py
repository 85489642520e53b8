"""A bandit whose rewards reinforce: a closed loop, and the same model fitted to its choices."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.optimize import minimize

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="use fewer players")
parser.add_argument("--out", default="bandit.png")
options = parser.parse_args()
players, trials = 100 if options.small else 500, 200

# Each arm's chance of a reward. Halfway, the best and the worst change places.
payouts = jnp.repeat(jnp.array([[0.8, 0.5, 0.2], [0.2, 0.5, 0.8]]), trials // 2, 0)
truth = {"alpha": 0.1, "beta": 0.9, "boost": 20.0}


def play(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return one player's choices, rewards and psi. A reward multiplies alpha by `boost`."""

    def trial(urn: rp.Urn, now: tuple) -> tuple[rp.Urn, tuple]:
        choosing, paying = jax.random.split(now[0])
        arm = jax.random.categorical(choosing, jnp.log(urn.psi))
        reward = jax.random.bernoulli(paying, now[1][arm])
        later = rp.advance(urn, arm[None], reinforcement=truth["boost"] ** reward[None])
        return later, (arm, reward, urn.psi)

    start = rp.Urn(truth["alpha"], truth["beta"], np.ones(3) / 3)
    return jax.lax.scan(trial, start, (jax.random.split(key, trials), payouts))[1]


arms, rewards, psi = jax.jit(jax.vmap(play))(jax.random.split(jax.random.key(0), players))


def parameters(x: jax.Array) -> jax.Array:
    return jnp.array([jnp.exp(x[0]), jax.nn.sigmoid(x[1]), jnp.exp(x[2])])


def loss(x: jax.Array) -> jax.Array:
    alpha, beta, boost = parameters(x)
    urn = rp.Urn(alpha, beta, np.ones(3) / 3)
    return -rp.log_likelihood(urn, arms, reinforcement=jnp.where(rewards, boost, 1)) / arms.size


best = minimize(loss, jnp.zeros(3), method="BFGS").x
covariance = jnp.linalg.inv(jax.jit(jax.hessian(loss))(best) * arms.size)
estimates, errors = parameters(best), jnp.diag(jax.jacfwd(parameters)(best) * covariance**0.5)
for (name, value), estimate, error in zip(truth.items(), estimates, errors, strict=True):
    print(f"{name}: {estimate:.3f} ± {error:.3f}, truth {value}")

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for arm, colour in enumerate(("#0072B2", "#999999", "#D55E00")):
    label = f"pays {payouts[0, arm]:.0%}, then {payouts[-1, arm]:.0%}"
    axes.plot(psi[:, :, arm].mean(0), color=colour, label=label)
    axes.plot((arms == arm).mean(0), ".", color=colour, markersize=3)
axes.set(xlabel="trial", ylabel="share of players who choose the arm", ylim=(0, 1))
axes.set_title(r"Choices (dots) and the mean of $\psi$ (lines)")
axes.legend(frameon=False, ncols=3, loc="upper center")
figure.savefig(options.out, dpi=110)
