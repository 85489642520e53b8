"""The flags of a clock, a reinforcement and a pooled memory."""

import jax
import numpy as np
import pandas as pd
import pytest

import rpurn_jax as rp
from rpurn_jax._cli import inputs
from rpurn_jax._cli.parser import build_parser

TIMED = "timed.csv --category pick --cluster who --order time"


@pytest.fixture
def _timed():
    """Write data whose memory halves every three hours, and is four times as strong if rewarded."""
    rng, shape = np.random.default_rng(3), (4, 1000)
    hours, reward = rng.exponential(1, shape), rng.integers(0, 2, shape)
    by_step = {"reinforcement": 4.0**reward, "retention": 0.5 ** (hours / 3)}
    draws = rp.simulate(jax.random.key(3), rp.Urn(0.3, 1, [0.5, 0.3, 0.2]), 1000, 4, **by_step)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours.cumsum(1).ravel(), "h")
    columns = {"who": np.repeat(list("abcd"), 1000), "time": times.round("s")}
    columns |= {"reward": reward.ravel(), "pick": np.array(list("xyz"))[np.ravel(draws)]}
    pd.DataFrame(columns).to_csv("timed.csv", index=False)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("fit a.csv", False),
        ("fit a.csv --memory-by-cluster", True),
        ("fit --memory-by-cluster a.csv", True),
        ("fit --memory-by-cluster -- a.csv", True),
        ("fit --memory-by-cluster --pooling partial a.csv", True),
        ("analyze --memory-by-cluster -", True),
        ("demo --memory-by-cluster daily_flights", True),
        ("fit --memory-by-cluster partial a.csv", "partial"),
        ("analyze a.csv --memory-by-cluster=partial", "partial"),
        ("demo --memory-by-cluster partial daily_flights", "partial"),
    ],
)
def test_memory_by_cluster_never_takes_the_file(line, expected):
    flags = vars(build_parser().parse_args(line.split()))
    assert flags["memory_by_cluster"] == expected
    assert str(flags.get("file", flags.get("name"))) in line.split()


@pytest.mark.usefixtures("_timed")
def test_flags_become_the_arguments_of_fit():
    line = (
        f"fit {TIMED} --clock --reinforcement reward --formula reward --memory-by-cluster partial "
        "--prior half_life=0.125 --prior reinforcement=-1,2 --prior alpha_spread=HalfNormal(1) "
        "--prior beta_spread=0.5"
    )
    flags = build_parser().parse_args(line.split())
    data = inputs.read_data(flags.file, flags)
    options = inputs.fit_options(flags, data)
    assert list(data.covariates) == ["reward"]
    names = "clock", "reinforcement", "memory_by_cluster"
    assert [options[x] for x in names] == [True, "reward", "partial"]
    assert options["priors"].pop("alpha_spread").scale == 1
    assert options["priors"] == {"half_life": 0.125, "reinforcement": [-1, 2], "beta_spread": 0.5}


@pytest.mark.usefixtures("_timed")
def test_a_fit_finds_the_half_life_and_the_factor(rpurn):
    line = f"fit {TIMED} --pooling complete --clock --json --table out.csv --reinforcement"
    found = rpurn(line, "I(reward > 0)").json
    clock, factor = found["clock"], found["parameters"]["reinforcement_factor"]["I(reward > 0)"]
    assert clock["unit"] == "hours"
    assert clock["fades_by"] == "time"
    assert clock["half_life"]["median"] == pytest.approx(3, rel=0.4)
    assert factor["median"] == pytest.approx(4, rel=0.25)
    medians = pd.read_csv("out.csv", index_col="parameter")["median"]
    assert medians["half_life[hours]"] == pytest.approx(24 * medians["half_life"])
    assert medians["reinforcement_factor[I(reward > 0)]"] == pytest.approx(factor["median"])


def test_a_clock_on_even_steps_says_why_it_cannot_tell(rpurn):
    status, _, err = rpurn("fit data.csv --clock")
    assert status == 2
    assert "evenly spaced" in err
