"""The families that the default priors come from.

NumPyro's distributions compute in JAX alone, and compiling one takes longer than a whole fit. These
compute in the library of the arrays that they are given, and NumPyro's model gets its own kind.
"""

import abc
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import special

_LARGEST_CONCENTRATION = 1e9


class Law(abc.ABC):
    """A prior in three forms: for a sampler, for NumPyro, and as random draws.

    A value has the shape (*batch, *event), and its coordinates (*batch, *free_shape).
    """

    @property
    def free_shape(self) -> tuple[int, ...]:
        return ()

    @abc.abstractmethod
    def constrain(self, free: Any) -> tuple[Any, Any]:
        """Return the value at unconstrained coordinates, and the log density of the coordinates."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        """Return independent values."""

    @abc.abstractmethod
    def distribution(self) -> dist.Distribution:
        """Return the law of the value."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Beta(Law):
    """The coordinate is the logit."""

    a: float
    b: float

    def __str__(self) -> str:
        return "Uniform(0, 1)" if self.a == self.b == 1 else f"Beta({self.a:g}, {self.b:g})"

    def constrain(self, free: Any) -> tuple[Any, Any]:
        xp, log_value = free.__array_namespace__(), _log_expit(free)
        limits = np.finfo(free.dtype)
        value = xp.minimum(xp.maximum(xp.exp(log_value), limits.tiny), 1 - limits.eps)
        return value, (self.a + self.b) * log_value - self.b * free - special.betaln(self.a, self.b)

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return self.constrain(self.draw_logits(rng, batch_shape))[0]

    def draw_logits(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return log_gammas(rng, self.a, batch_shape) - log_gammas(rng, self.b, batch_shape)

    def distribution(self) -> dist.Distribution:
        return dist.Uniform() if self.a == self.b == 1 else dist.Beta(self.a, self.b)

    def logit_distribution(self) -> dist.Distribution:
        if self.a == self.b == 1:
            return dist.Logistic()
        return dist.TransformedDistribution(
            self.distribution(), dist.transforms.SigmoidTransform().inv
        )


@dataclasses.dataclass
class ScaledOdds(Law):
    """The law of scale (w / (1 - w))^power. The coordinate is that of w."""

    w: Beta
    scale: Any
    power: float = 1.0

    def constrain(self, free: Any) -> tuple[Any, Any]:
        odds = free.__array_namespace__().exp(self.power * free)
        return self.scale * odds, self.w.constrain(free)[1]

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return self.constrain(self.w.draw_logits(rng, batch_shape))[0]

    def distribution(self) -> dist.Distribution:
        scaling = dist.transforms.AffineTransform(jnp.log(self.scale), self.power)
        steps = [scaling, dist.transforms.ExpTransform()]
        return dist.TransformedDistribution(self.w.logit_distribution(), steps)


@dataclasses.dataclass
class Concentration(Law):
    """The law of a Dirichlet's concentration, from that of its spread, whose coordinate it has."""

    spread: Beta

    def constrain(self, free: Any) -> tuple[Any, Any]:
        spread, log_density = self.spread.constrain(free)
        return _SpreadToConcentration()(spread), log_density

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return _SpreadToConcentration()(self.spread.draw(rng, batch_shape))

    def distribution(self) -> dist.Distribution:
        return dist.TransformedDistribution(self.spread.distribution(), _SpreadToConcentration())


class _SpreadToConcentration(dist.transforms.ParameterFreeTransform):
    """From the spread s, for which sd(p0[i]) = s sqrt(m (1 - m)) around a common mean m.

    The cap keeps the Dirichlet's density clear of rounding error.
    """

    domain, codomain, sign = dist.constraints.unit_interval, dist.constraints.positive, -1

    def __call__(self, spread: Any) -> Any:
        return (1 - spread**2) / (spread**2 + 1 / _LARGEST_CONCENTRATION)

    def _inverse(self, concentration: Any) -> Any:
        return jnp.sqrt((1 - concentration / _LARGEST_CONCENTRATION) / (1 + concentration))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.log(2 * x) + 2 * jnp.log1p(y) - jnp.log1p(1 / _LARGEST_CONCENTRATION)


@dataclasses.dataclass
class Dirichlet(Law):
    """Each coordinate is the logit of a colour's share of what the earlier ones left."""

    concentration: Any

    def __str__(self) -> str:
        if self.concentration == 1:
            return "flat Dirichlet"
        return f"symmetric Dirichlet({self.concentration:g})"

    def symmetric(self, num_colours: int) -> "Dirichlet":
        return Dirichlet(np.full(num_colours, float(self.concentration)))

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (self.concentration.shape[-1] - 1,)

    @staticmethod
    def coordinates(weights: Any) -> Any:
        """Return the coordinates of one point, given in proportion."""
        return weights.__array_namespace__().log(weights[:-1] / weights[:0:-1].cumsum()[::-1])

    def constrain(self, free: Any) -> tuple[Any, Any]:
        xp, taken = free.__array_namespace__(), _log_expit(free)
        left = (taken - free).cumsum(-1)
        logs = xp.concatenate([taken[..., :1], taken[..., 1:] + left[..., :-1], left[..., -1:]], -1)
        a = self.concentration
        log_density = logs @ a + (math.lgamma(a.sum()) - special.gammaln(a).sum())
        return xp.maximum(xp.exp(logs), np.finfo(free.dtype).tiny), log_density

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        shape = (*batch_shape, self.concentration.shape[-1])
        shares = special.softmax(log_gammas(rng, self.concentration, shape), -1)
        return np.maximum(shares, np.finfo(float).tiny)

    def distribution(self) -> dist.Distribution:
        return dist.Dirichlet(jnp.asarray(self.concentration))


@dataclasses.dataclass
class Normal(Law):
    """Independent normals around 0, in the shape of `scale`. The coordinates are standard."""

    scale: Any

    def __str__(self) -> str:
        return f"Normal(0, {self.scale:.4g})"

    def per_unit(self, units: Any) -> "Normal":
        """Return the law of a value for each of the `units`, by which its scale is divided."""
        return Normal(self.scale / units)

    @property
    def free_shape(self) -> tuple[int, ...]:
        return np.shape(self.scale)

    def constrain(self, free: Any) -> tuple[Any, Any]:
        own_axes = tuple(range(-len(self.free_shape), 0))
        return self.scale * free, -(free**2 + math.log(2 * math.pi)).sum(own_axes) / 2

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return self.scale * rng.standard_normal(batch_shape + self.free_shape)

    def distribution(self) -> dist.Distribution:
        return dist.Normal(0.0, jnp.asarray(self.scale)).to_event(len(self.free_shape))


@dataclasses.dataclass
class HalfNormal(Law):
    """The coordinate is the logarithm."""

    scale: float

    def __str__(self) -> str:
        return f"HalfNormal({self.scale:g})"

    def constrain(self, free: Any) -> tuple[Any, Any]:
        standard = free.__array_namespace__().exp(free)
        return self.scale * standard, free - (standard**2 + math.log(math.pi / 2)) / 2

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return self.scale * abs(rng.standard_normal(batch_shape))

    def distribution(self) -> dist.Distribution:
        return dist.HalfNormal(self.scale)


@dataclasses.dataclass
class ZeroSumNormal(Law):
    """Rows of normals, each less its mean. The coordinates are standard contrasts."""

    scale: Any
    num_colours: int = 0

    def __str__(self) -> str:
        return f"ZeroSumNormal({self.scale:.4g})"

    def per_unit(self, units: Any, num_colours: int) -> "ZeroSumNormal":
        """Return the law of a row for each of the `units`, by which its scale is divided."""
        return ZeroSumNormal(self.scale / units[:, None], num_colours)

    @property
    def free_shape(self) -> tuple[int, ...]:
        return len(self.scale), self.num_colours - 1

    def constrain(self, free: Any) -> tuple[Any, Any]:
        # The reflection that takes the last axis to the diagonal keeps lengths.
        root, total = math.sqrt(self.num_colours), free.sum(-1, keepdims=True)
        entries = [free - total / (root + self.num_colours), -total / root]
        value = self.scale * free.__array_namespace__().concatenate(entries, -1)
        return value, -(free**2 + math.log(2 * math.pi)).sum((-2, -1)) / 2

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return self.constrain(rng.standard_normal((*batch_shape, *self.free_shape)))[0]

    def distribution(self) -> dist.Distribution:
        scaling = dist.transforms.AffineTransform(0.0, self.scale)
        contrasts = dist.Normal().expand(self.free_shape).to_event(2)
        return dist.TransformedDistribution(
            contrasts, [scaling, dist.transforms.ZeroSumTransform(1)]
        )


def _log_expit(x: Any) -> Any:
    return special.log_expit(x) if isinstance(x, np.ndarray) else -jnp.logaddexp(0, -x)


def log_gammas(rng: np.random.Generator, shape: Any, size: tuple[int, ...]) -> np.ndarray:
    """Return logarithms of Gamma variables, which for a small shape would themselves underflow."""
    boost = rng.standard_exponential(size) / np.maximum(shape, 1e-300)
    return np.log(rng.standard_gamma(shape + 1, size)) - boost
