"""The Rescaled Pólya urn: simulation, Bayesian inference and a corrected chi-squared test."""

import importlib
from typing import TYPE_CHECKING, Any

from rpurn_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from rpurn_jax import plot as plot
    from rpurn_jax import theory as theory
    from rpurn_jax._checks.check import ModelCheck as ModelCheck
    from rpurn_jax._checks.check import check as check
    from rpurn_jax._checks.comparison import compare as compare
    from rpurn_jax._checks.memory import MemoryTest as MemoryTest
    from rpurn_jax._checks.memory import memory_test as memory_test
    from rpurn_jax._chi2.changes import Changes as Changes
    from rpurn_jax._chi2.changes import changes as changes
    from rpurn_jax._chi2.lambda_test import LambdaTest as LambdaTest
    from rpurn_jax._chi2.lambda_test import lambda_test as lambda_test
    from rpurn_jax._chi2.result import Chi2Result as Chi2Result
    from rpurn_jax._chi2.test import chi2_test as chi2_test
    from rpurn_jax._core.coupling import simulate_coupled as simulate_coupled
    from rpurn_jax._core.filtering import advance as advance
    from rpurn_jax._core.filtering import predictive_means as predictive_means
    from rpurn_jax._core.likelihood import log_likelihood as log_likelihood
    from rpurn_jax._core.precision import float32_only as float32_only
    from rpurn_jax._core.simulate import simulate as simulate
    from rpurn_jax._core.simulate import simulate_counts as simulate_counts
    from rpurn_jax._core.urn import MultiscaleUrn as MultiscaleUrn
    from rpurn_jax._core.urn import Urn as Urn
    from rpurn_jax._data.sequences import Sequences as Sequences
    from rpurn_jax._fit.fit import fit as fit
    from rpurn_jax._fit.result import Fit as Fit
    from rpurn_jax._fit.result import load as load
    from rpurn_jax._mle.estimate import Estimate as Estimate
    from rpurn_jax._mle.estimate import estimate as estimate
    from rpurn_jax._mle.mle import MLE as MLE
    from rpurn_jax._mle.mle import fit_mle as fit_mle
    from rpurn_jax._model.distribution import RescaledPolya as RescaledPolya
    from rpurn_jax._model.numpyro_model import model as model
    from rpurn_jax._prediction.filtering import filtered as filtered
    from rpurn_jax._prediction.forecasting import forecast as forecast
    from rpurn_jax._prediction.replicates import posterior_predictive as posterior_predictive
    from rpurn_jax._prediction.replicates import prior_predictive as prior_predictive
    from rpurn_jax._read.bundled import example_data as example_data
    from rpurn_jax._read.bundled import example_file as example_file
    from rpurn_jax._read.read import read as read
    from rpurn_jax._sensitivity.estimate import Sensitivity as Sensitivity
    from rpurn_jax._sensitivity.estimate import sensitivity as sensitivity
    from rpurn_jax._sensitivity.expectation import expectation as expectation
    from rpurn_jax._warnings import ConvergenceWarning as ConvergenceWarning
    from rpurn_jax._warnings import IdentifiabilityWarning as IdentifiabilityWarning
    from rpurn_jax._warnings import InputWarning as InputWarning
    from rpurn_jax._warnings import MisfitWarning as MisfitWarning
    from rpurn_jax._warnings import RpurnWarning as RpurnWarning
    from rpurn_jax._warnings import SmallSampleWarning as SmallSampleWarning

# Names load on first use, so that `rpurn --help` does not wait for JAX.
_SUBMODULES = ("plot", "theory")
_HOMES = {
    "Changes": "_chi2.changes",
    "Chi2Result": "_chi2.result",
    "Estimate": "_mle.estimate",
    "Fit": "_fit.result",
    "LambdaTest": "_chi2.lambda_test",
    "MLE": "_mle.mle",
    "MemoryTest": "_checks.memory",
    "ModelCheck": "_checks.check",
    "MultiscaleUrn": "_core.urn",
    "RescaledPolya": "_model.distribution",
    "Sensitivity": "_sensitivity.estimate",
    "Sequences": "_data.sequences",
    "Urn": "_core.urn",
    "advance": "_core.filtering",
    "changes": "_chi2.changes",
    "check": "_checks.check",
    "chi2_test": "_chi2.test",
    "compare": "_checks.comparison",
    "estimate": "_mle.estimate",
    "example_data": "_read.bundled",
    "example_file": "_read.bundled",
    "expectation": "_sensitivity.expectation",
    "filtered": "_prediction.filtering",
    "fit": "_fit.fit",
    "fit_mle": "_mle.mle",
    "float32_only": "_core.precision",
    "forecast": "_prediction.forecasting",
    "lambda_test": "_chi2.lambda_test",
    "load": "_fit.result",
    "log_likelihood": "_core.likelihood",
    "memory_test": "_checks.memory",
    "model": "_model.numpyro_model",
    "posterior_predictive": "_prediction.replicates",
    "predictive_means": "_core.filtering",
    "prior_predictive": "_prediction.replicates",
    "read": "_read.read",
    "sensitivity": "_sensitivity.estimate",
    "simulate": "_core.simulate",
    "simulate_counts": "_core.simulate",
    "simulate_coupled": "_core.coupling",
    "ConvergenceWarning": "_warnings",
    "IdentifiabilityWarning": "_warnings",
    "InputWarning": "_warnings",
    "MisfitWarning": "_warnings",
    "RpurnWarning": "_warnings",
    "SmallSampleWarning": "_warnings",
}
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
