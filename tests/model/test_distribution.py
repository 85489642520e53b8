import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import rpurn_jax as rp
from tests.reference import exact_log_likelihood

KEY = jax.random.key(0)
URNS = rp.Urn([0.5, 2.0], 0.6, [[1, 2, 3], [3, 0, 0]])


def test_batches_of_samples_and_their_log_probabilities():
    law = rp.RescaledPolya(URNS, 6)
    draws = np.asarray(law.sample(KEY, (4,)))
    assert (law.batch_shape, law.event_shape, draws.shape) == ((2,), (6,), (4, 2, 6))
    assert law.support(draws).all()
    assert law.is_discrete
    assert not draws[:, 1].any()
    expected = [exact_log_likelihood(0.5, 0.6, [1, 2, 3], [0, 0, 0], x) for x in draws[:, 0]]
    found = jax.jit(lambda law: law.log_prob(draws))(law)
    np.testing.assert_allclose(found, np.transpose([expected, [0] * 4]), atol=1e-5)


@pytest.mark.parametrize("value", [[0, 3], [0, -1], [0, 0.5]])
def test_outside_the_support_it_does_as_numpyros_own(value):
    urn, value = rp.Urn(1, 0.5, [1, 1, 1]), jnp.array(value)
    for law in (rp.RescaledPolya(urn, 2, validate_args=True), dist.Categorical(np.ones(3) / 3)):
        assert not law.support(value).all()
        with pytest.warns(UserWarning, match="Out-of-support"):
            assert law.log_prob(value if law.event_shape else jnp.array(-1)) == -np.inf
    assert rp.RescaledPolya(urn, 2, validate_args=False).log_prob(value) == -np.inf


def test_a_narrow_type_is_inside_the_support_of_many_colours():
    law = rp.RescaledPolya(rp.Urn(0, 0.5, np.ones(300)), 2)
    assert law.log_prob(np.int8([5, 100])) == pytest.approx(-2 * np.log(300))


def test_wrong_length_is_refused():
    with pytest.raises(ValueError, match="num_steps = 6"):
        rp.RescaledPolya(URNS, 6).log_prob(np.zeros(5, int))
    law = rp.RescaledPolya(rp.Urn(1, 0.5, [1, 1]), 6, lengths=[1, 2], validate_args=True)
    with pytest.raises(ValueError, match="lengths, with the axes"):
        law.log_prob(np.zeros((3, 6), int))


@pytest.mark.slow
def test_in_a_plate_and_with_predictive():
    def model(draws=None):
        urn = rp.Urn(numpyro.sample("alpha", dist.Exponential()), 0.6, [1, 2, 3])
        with numpyro.plate("cluster", 5):
            numpyro.sample("draws", rp.RescaledPolya(urn, 6), obs=draws)

    draws = np.asarray(jax.jit(lambda key: Predictive(model, num_samples=3)(key))(KEY)["draws"])
    assert draws.shape == (3, 5, 6)
    assert len(np.unique(draws[0], axis=0)) > 1
    expected = sum(exact_log_likelihood(0.5, 0.6, [1, 2, 3], [0, 0, 0], x) for x in draws[0]) - 0.5
    density = jax.jit(lambda given: log_density(model, (draws[0],), {}, given)[0])
    assert float(density({"alpha": 0.5})) == pytest.approx(expected, 1e-5)
