import dataclasses

import pytest

from rpurn_jax._model.draws import sample_prior
from rpurn_jax._model.parameters import describe_priors, describe_scale
from rpurn_jax._model.specification import specify


@pytest.fixture
def prior_fit(complete_fit):
    """Makes a fit whose draws are the prior's, which are as good as any and cost nothing."""

    def make(pooling="complete", *, data, count, seed, **options):
        spec = specify(data, pooling, **options)
        return dataclasses.replace(
            complete_fit,
            posterior=sample_prior(seed, spec, data, count),
            data=data,
            pooling=pooling,
            priors=describe_priors(spec),
            scale=describe_scale(spec),
            _prior_source=spec,
            _predictors=spec.predictors,
        )

    return make
