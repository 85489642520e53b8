"""One of two processes, each holding its own clusters. Run by test_devices.py."""

import json
import sys

import jax
import numpy as np

import rpurn_jax as rp

address, number = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=number,
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)
mesh = jax.make_mesh((4,), ("clusters",))
urn = rp.Urn(0.6, 0.7, [0.5, 0.3, 0.2])
draws = rp.simulate(jax.random.key(0), urn, 200, 8, mesh=mesh)
own = np.concatenate([shard.data for shard in draws.addressable_shards])
data = rp.Sequences.from_arrays(own[: 3 + number], categories=range(3))
value, gradient = jax.value_and_grad(rp.log_likelihood)(urn, data, mesh=mesh)
beta = rp.fit(data, mesh=mesh, num_chains=2, num_draws=60).posterior["beta"]
found = [value, gradient.beta, rp.log_likelihood(urn, draws, mesh=mesh), beta]
# Each process keeps the p0 of its own clusters, and all have the same shared parameters.
pair = jax.make_mesh((2,), ("clusters",), devices=jax.devices()[::2])
partial = rp.fit(data, "partial", mesh=pair, num_chains=2, num_draws=150).posterior
refusals = []
for mistake in ({"sampler": "nuts"}, {"seed": number}, {"priors": {"beta": 0.5 + number / 1e6}}):
    try:
        rp.fit(data, "partial", mesh=mesh, **mistake)
    except ValueError as error:
        refusals.append(str(error))
results = {
    "draws": own.tolist(),
    "numbers": [np.asarray(x).tolist() for x in found],
    "shared": np.dstack([partial["beta"], partial["p0_mean"]]).tolist(),
    "p0": partial["p0"].to_numpy().tolist(),
    "refusals": refusals,
}
print(json.dumps(results))
