"""Counts what each piece of work compiles, in a process that has compiled nothing before.

Run by test_fit.py.
"""

import json

import jax
import numpy as np
from numpyro import distributions as dist

import rpurn_jax as rp
from rpurn_jax._core.urn import with_memory_axis
from rpurn_jax._model.covariates import design_of
from rpurn_jax._model.draws import marginal_prior
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.single_draws import Draw, log_probabilities

counts = {}


def note(event, *_, **__):
    if event.endswith("backend_compile_duration"):
        counts[next(reversed(counts))] += 1


def sticky(lengths):
    """Return clusters in which every other observation repeats the one before."""
    codes = np.random.default_rng(0).integers(3, size=sum(lengths))
    codes[1::2] = codes[::2]
    return rp.Sequences(codes, lengths, range(3))


jax.monitoring.register_event_duration_secs_listener(note)
counts["complete"] = 0
rp.fit(rp.example_data("seattle_rain"))
rp.fit(sticky([2000] * 100))

counts["log probabilities"] = 0
small = sticky([500, 300, 450, 250])
urn = rp.MultiscaleUrn([[1.5, 0.4]], [[0.2, 0.7]], np.ones((4, 3)))
draw = Draw(with_memory_axis(urn), {"coefficient": np.eye(3)[:1]})
for levels in (2, 1000):
    x = np.arange(1500) % levels / levels
    data = rp.Sequences(small.codes, small.lengths, range(3), covariates={"x": x})
    list(log_probabilities([draw], data, Predictors(design_of(data, "x")), np.arange(3, 1500, 7)))

counts["partial"] = 0
fit = rp.fit(small, "partial", num_draws=100)

counts["prior"] = 0
fit.prior, marginal_prior(fit._prior_source, fit.data)

counts["similar data"] = 0
shorter = rp.Sequences.from_arrays([x[5:] for x in small.to_arrays()])
rp.fit(shorter, "partial", seed=1, pin={"b0_total": 3.0}, num_draws=100)

counts["own prior"] = 0
rp.fit(small, priors={"beta": dist.Uniform(0.0, 0.9)}, num_draws=100)
print(json.dumps(counts))
