"""The future's covariates are read as the past's were, before and after saving."""

import contextlib
import datetime
import io
import warnings

import h5netcdf
import numpy as np
import pandas as pd
import polars
import pytest
import xarray as xr

import rpurn_jax as rp
from rpurn_jax._data.covariates import as_columns
from rpurn_jax._fit import storage
from rpurn_jax._model.covariates import design_of
from rpurn_jax._prediction.future import future_columns, future_rows

# 1 and 2 May 2024 are the days 19,844 and 19,845.
MAY = ["2024-05-01T09:00+09:00", "2024-05-02T09:00+09:00"]
LONDON = pd.to_datetime(["2024-01-01", "2024-05-01"]).tz_localize("Europe/London")
NOON = pd.Timestamp("2024-05-02T12:00Z")


def read(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.InputWarning)
        return rp.read(io.StringIO(source) if isinstance(source, str) else source, "y", **options)


def past(values, **options):
    """Text is read from a file, and anything else from a frame."""
    frame = pd.DataFrame({"y": ["a", "b"], "x": values})
    source = frame.to_csv(index=False) if isinstance(values[0], str) else frame
    return read(source, covariates=["x"], **options)


def term(data, future):
    design = design_of(data, "x")
    saved = storage._covariates(storage._covariate_dataset(data.covariates))
    first, second = (design.on(future, x).values.item() for x in (data.covariates, saved))
    assert first == second
    return first


@pytest.mark.parametrize(
    ("values", "options", "future", "expected"),
    [
        (MAY, {}, "2024-05-02T21:00+09:00", 19845.5),
        (MAY, {}, "2 May 2024 07:00 EST", 19845.5),
        (MAY, {}, NOON.tz_convert("Asia/Tokyo"), 19845.5),
        (["1 May 2024 09:00 +0900", "2 May 2024 09:00 +0900"], {}, NOON, 19845.875),
        (LONDON, {}, "2024-05-02T11:00Z", 19845.5),
        (LONDON, {}, "2024-01-02T12:00Z", 19724.5),
        (LONDON.tz_convert("dateutil/Europe/London"), {}, NOON - pd.Timedelta("1h"), 19845.5),
        (["30/04/2024", "01/05/2024"], {}, "02/05/2024", 19845),
        (["04/04/2024", "04/30/2024"], {}, "05/02/2024", 19845),
        (["30/04/2024", "01/05/2024"], {}, "2024-05-02", 19845),
        (["2024-04-30", "2024-05-01"], {}, datetime.date(2024, 5, 2), 19845),
        (["2024-04-30", "2024-05-01"], {}, "20240502", 19845),
        (["2024-04-30", "2024-05-01"], {}, 19845, 19845),
        (["06:00", "12:00"], {}, datetime.time(18), 0.75),
        (pd.to_timedelta([1, 2], "D"), {}, pd.Timedelta("36h"), 1.5),
        (["2001", "2024"], {}, "2025", 2025),
        (["1,5", "2"], {}, "1,250", 1.25),
        (["1,250.5", "2"], {}, "1,250", 1250),
        (["1.000", "2"], {"decimal": ","}, "1.250", 1250),
        (["False", "True"], {}, True, 1),
        (["FALSE", "TRUE"], {}, 0, 0),
        ([False, True], {}, "TRUE", 1),
        (["no", "yes"], {}, " Yes", 1),
        (["2024-01", "2024-02"], {}, pd.Period("2024-02"), 1),
        (pd.Categorical([2, 10]), {}, 10.0, 1),
    ],
)
def test_a_value_means_what_it_did(values, options, future, expected):
    data = past(values, **options)
    assert term(data, as_columns({"X": [future]})) == pytest.approx(expected, abs=1e-9)
    # As `fit.model` gets them.
    new = rp.Sequences([0], [1], "a", covariates={"x": [future]})
    assert term(data, new.covariates) == pytest.approx(expected, abs=1e-9)


def test_zones_survive_polars():
    times = polars.Series("x", list(LONDON.tz_convert("Asia/Tokyo").to_pydatetime()))
    frame = polars.DataFrame({"y": ["a", "b"], "x": times})
    data = read(frame, covariates=["x"])
    assert term(data, as_columns(frame[1:])) == data.covariates["x"][1]


@pytest.mark.parametrize(
    ("values", "future", "message"),
    [
        (
            ["2001", "2024"],
            "2025-01-01",
            "'x' must hold plain numbers, as in the fit, but has dates",
        ),
        (["2001", "2024"], "soon", "'x' must hold plain numbers, as in the fit, but has 'soon'"),
        (["1", "600"], pd.Timedelta("5min"), "'x' must hold plain numbers"),
        (MAY, pd.Timedelta("5min"), "'x' must hold dates"),
        (MAY, "02/05/2024", r"'x' must hold dates.*two ways\.$"),
        (["no", "yes"], True, "'x' holds 'True', which the fit never saw"),
        (["1", "2"], -99, "'x' lacks a value"),
    ],
)
def test_another_kind_is_refused(values, future, message):
    with pytest.raises(ValueError, match=message):
        term(past(values, missing_marks=["-99"]), as_columns({"x": [future]}))


@pytest.mark.parametrize(
    ("values", "future", "message"),
    [
        (MAY, "2024-05-02 12:00", "had a time zone in the fit, and has none here.*UTC"),
        (["2024-04-30", "2024-05-01"], NOON, "had none in the fit"),
        (MAY, 2025, "is 2025, in days since 1970 began, far from"),
        ([1.6e9, 1.7e9], 1.7e12, "same units"),
    ],
)
def test_a_guess_is_warned_of(values, future, message):
    with pytest.warns(rp.InputWarning, match=message):
        term(past(values), as_columns({"x": [future]}))


def panel(labels, recorded=True):
    frame = pd.DataFrame({"y": list("abab"), "site": np.repeat(labels, 2), "day": [7, 8] * 2})
    data = read(frame.assign(x=[0, 1, 1, 0]), cluster="site", order="day", covariates=["x"])
    if recorded:
        return data
    return rp.Sequences(data.codes, [2, 2], "ab", labels, covariates={"x": [0, 1, 1, 0]})


@pytest.mark.parametrize(
    ("data", "future", "rows", "clusters", "doubt"),
    [
        (panel(["e", "w"]), {"Site": list("wEwe")}, [1, 3, 0, 2], [0, 1], None),
        (
            panel(["e", "w"]),
            {"site": list("wewe"), "day": [10, 9, 9, 10]},
            [1, 3, 2, 0],
            [0, 1],
            None,
        ),
        (panel(["e", "w"]), {"site": list("ww")}, [0, 1], [1], None),
        (panel(["e", "w"]), pd.DataFrame({"x": 0}, list("wwee")), [2, 3, 0, 1], [0, 1], None),
        (panel(["e", "w"]), {"site": list("nn")}, [0, 1], [0, 1], "used for each"),
        (panel(["e", "w"]), {"day": [365, 1]}, [0, 1], [0, 1], "'day' goes back"),
        (panel([1, 2]), {"site": [2.0, 2, 1, 1], "step": [1, 2, 1, 2]}, [2, 3, 0, 1], [0, 1], None),
        (panel(["e", "w"]), {"day": ["23:00", "01:00"]}, [0, 1], [0, 1], "'day' goes back"),
        (panel([1, 2]), {"day": [1, 2, 1, 2]}, [0, 1, 2, 3], [0, 1], None),
        (panel(["e", "w"], False), {"where": list("wwee")}, [2, 3, 0, 1], [0, 1], None),
        (panel([0, 1], False), {"x": [1, 1, 0, 0]}, [0, 1, 2, 3], [0, 1], None),
        (panel([0, 1], False), {"other": [1, 1]}, [0, 1], [0, 1], None),
        (panel([0, 1], False), {"id": [1, 1, 0, 0]}, [2, 3, 0, 1], [0, 1], "by 'id'"),
    ],
)
def test_rows_find_their_cluster_and_step(data, future, rows, clusters, doubt):
    with pytest.warns(rp.InputWarning, match=doubt) if doubt else contextlib.nullcontext():
        found = future_rows(future_columns(future), data, 2)
    assert [x.tolist() for x in found] == [rows, clusters]


@pytest.mark.parametrize(
    ("future", "message"),
    [
        ({"site": list("wwwe")}, "'site' gives the cluster 'e' 1 row"),
        ({"site": list("wwnn")}, "'site' holds 'n', not among"),
        ({"home": list("wwee"), "away": list("eeww")}, "each of 'home', 'away' may name"),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(future, message):
    with pytest.raises(ValueError, match=message):
        future_rows(future_columns(future), panel(["e", "w"]), 2)


def test_one_instant_in_one_cluster_has_one_forecast(tmp_path):
    rng, hours = np.random.default_rng(0), pd.date_range(NOON, periods=200, freq="h")
    hours = hours.tz_convert("Asia/Tokyo")
    chances = np.outer([1, 0.5], 0.5 + 0.4 * np.cos(2 * np.pi * hours.hour / 24))
    frame = pd.DataFrame({"site": np.repeat(["w", "e"], 200), "time": np.tile(hours, 2)})
    frame["y"] = rng.random(400) < chances.ravel()
    data = read(frame, cluster="site", order="time", covariates=["time"])
    fit = rp.fit(data, "partial", formula="cos(2 * pi * time)")
    local = pd.to_datetime(["2024-06-01 12:00", "2024-06-02 00:00"]).tz_localize("Asia/Tokyo")
    days = [19875.5, 19876, 19876, 19876.5]
    expected = rp.forecast(fit, 2, covariates={"time": days}, num_draws=20)
    assert (np.diff(expected["mean"].sel(category="True")).ravel() * [1, -1] > 0.2).all()

    times = [*(local + pd.Timedelta("12h")), *local]
    future = pd.DataFrame({"site": list("wwee"), "time": times}).iloc[[1, 2, 0, 3]]
    future["time"] = future["time"].dt.tz_convert("UTC").astype(str)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, rp.load(tmp_path / "fit.nc")):
        xr.testing.assert_allclose(rp.forecast(each, 2, covariates=future, num_draws=20), expected)
    west = rp.forecast(fit, 2, covariates=future[future["site"] == "w"], num_draws=20)
    xr.testing.assert_allclose(west, expected.sel(cluster=["w"]))

    # A file without the record still has the clusters' labels, and the times in UTC.
    with h5netcdf.File(tmp_path / "fit.nc", "r+") as file:
        del file["covariates"].attrs["origin"]
    with pytest.warns(rp.InputWarning, match=r"taken to be UTC\+09:00"):
        found = rp.forecast(
            rp.load(tmp_path / "fit.nc"), 2, covariates=future.sort_index(), num_draws=20
        )
    xr.testing.assert_allclose(found, expected)
