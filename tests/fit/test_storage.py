import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rpurn_jax as rp

SAVED = Path(__file__).with_name("fit_format_1.nc")


def test_a_loaded_fit_is_the_same_fit(partial_fit, tmp_path):
    partial_fit.save(tmp_path / "fit.nc")
    loaded = rp.load(tmp_path / "fit.nc")
    for group in ("posterior", "sample_stats", "prior"):
        assert getattr(loaded, group).identical(getattr(partial_fit, group))
    assert repr(loaded) == repr(partial_fit)
    assert rp.forecast(loaded, 2).identical(rp.forecast(partial_fit, 2))
    tests = [rp.chi2_test(fit.data, lam=fit) for fit in (loaded, partial_fit)]
    assert tests[0].clusters.equals(tests[1].clusters)
    loaded.save(tmp_path / "fit.nc")
    assert rp.load(tmp_path / "fit.nc").posterior.identical(partial_fit.posterior)


def test_labels_notes_and_ties_keep_their_types(complete_fit, data, tmp_path):
    clusters = (1, "1é", ("a", 2.5), datetime.date(2024, 2, 1))
    odd = rp.Sequences(
        data.codes, data.lengths, data.categories, clusters, notes=["A note."], ties=data.codes > 0
    )
    dataclasses.replace(complete_fit, data=odd).save(tmp_path / "fit.nc")
    loaded = rp.load(tmp_path / "fit.nc").data
    assert (loaded.clusters, loaded.notes) == (clusters, ("A note.",))
    np.testing.assert_array_equal(loaded.ties, odd.ties)


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        ("a", "a\0", "a\0b", "b"),
        ("a", "\udc80", "a\udc80b", "b"),
        (1, 2**64, 2**70, 3),
        (-1, 2**63, 2**63 + 1, 0),
    ],
)
def test_labels_that_netcdf_cannot_hold_come_back(data, tmp_path, labels):
    odd = rp.Sequences(data.codes, data.lengths, labels[1:], labels)
    fit = rp.fit(odd, "partial", num_draws=500)
    fit.save(tmp_path / "fit.nc")
    loaded = rp.load(tmp_path / "fit.nc")
    assert (loaded.data.clusters, loaded.data.categories) == (labels, labels[1:])
    assert loaded.posterior["cluster"].values.tolist() == list(labels)
    assert loaded.posterior.identical(fit.posterior)


def test_the_kind_of_prior_and_of_each_warning_are_saved(data, tmp_path):
    with pytest.warns(rp.ConvergenceWarning, match="chains"):
        fit = rp.fit(data, "partial", num_draws=10)
    worded = dataclasses.replace(fit, priors=("in other words", "and more"))
    worded.save(tmp_path / "fit.nc")
    with pytest.warns(rp.ConvergenceWarning, match="chains"):
        tests = [rp.chi2_test(data, lam=x) for x in (fit, worded, rp.load(tmp_path / "fit.nc"))]
    assert len({x.pvalue for x in tests}) == 1


def test_groups_are_saved(complete_fit, data, tmp_path):
    groups = ("é", 2, ("a", 2.5), datetime.date(2024, 2, 1))
    for labels in (None, groups):
        grouped = rp.Sequences(data.codes, data.lengths, data.categories, groups=labels)
        dataclasses.replace(complete_fit, data=grouped).save(tmp_path / "fit.nc")
        assert rp.load(tmp_path / "fit.nc").data.groups == labels


def test_format_1_opens():
    fit = rp.load(SAVED)
    assert (fit.pooling, fit.sampler, fit.scale) == ("partial", "laplace", "pinned at |b0| = 1")
    assert fit.data.clusters == ("2012", "2013", "2014", "2015")
    assert fit.posterior["p0"].shape == (2, 50, 4, 2)
    assert float(fit.posterior["alpha"].mean()) == pytest.approx(0.8027634942, abs=1e-9)
    with pytest.warns(rp.RpurnWarning, match="The chains|more memory"):
        assert rp.chi2_test(fit.data, lam=fit).statistic == pytest.approx(6.9177, abs=1e-4)
    assert fit.prior["beta"].size == 1000
    assert fit._default_memory_prior
    assert fit.data.times is None


def test_format_2_opens():
    fit = rp.load(SAVED.with_name("fit_format_2.nc"))
    assert (fit.memories, fit.formula) == (2, "cos(2 * pi * date / 365.25) + half")
    assert fit.posterior["coefficient"].shape == (2, 20, 2, 2)
    assert fit.data.covariates.iloc[-1].tolist() == [16800, "late"]
    assert fit.data.times is None
    ahead = rp.forecast(fit, covariates={"date": [16801], "half": ["early"]})["mean"]
    assert float(ahead[3, 0, 1]) == pytest.approx(0.4114118709, abs=1e-9)


def test_format_3_opens():
    fit = rp.load(SAVED.with_name("fit_format_3.nc"))
    days = np.arange("2012-01-01", "2016-01-01", dtype="datetime64[D]")
    np.testing.assert_array_equal(fit.data.times, days)
    assert fit.posterior["alpha"].shape == (2, 20)


def test_format_4_opens():
    fit = rp.load(SAVED.with_name("fit_format_4.nc"))
    assert (fit.sampler, fit.posterior["p0"].shape) == ("gibbs", (2, 20, 3200, 40))
    assert fit.prior["p0"].shape == (1, 100, 3200, 40)
    # With one observation it came from b0, which gives the mean of p0 exactly.
    draws, first = fit.posterior, fit.data.codes[0]
    size, mean = draws["concentration"], draws["p0_mean"].isel(category=first)
    expected = (size * mean + 1) / (size + 1)
    error = np.sqrt((expected * (1 - expected) / (size + 2)).sum())
    assert abs((draws["p0"][:, :, 0, first] - expected).sum()) < 4 * error


def test_format_5_opens():
    fit = rp.load(SAVED.with_name("fit_format_5.nc"))
    assert (fit.clock, fit.reinforcement, fit.formula) == (True, "reward", "x")
    assert fit.posterior["reinforcement"].dims == ("chain", "draw", "reinforcement_term")
    assert fit.posterior["alpha"].shape == (2, 10, 3)
    assert "partially pooled" in repr(fit)
    psi = rp.forecast(fit, covariates={"x": [0]}, times=np.array([1], "timedelta64[h]"))
    np.testing.assert_allclose(psi["mean"].sum("category"), 1)


@pytest.mark.parametrize("kind", ["int64", "float64", "datetime64[s]", "datetime64[ns]"])
def test_times_are_saved_exactly(complete_fit, data, tmp_path, kind):
    times = ((2**60 if "ns" in kind else -(10**10)) + np.arange(len(data.codes))).astype(kind)
    timed = rp.Sequences(data.codes, data.lengths, data.categories, times=times)
    dataclasses.replace(complete_fit, data=timed).save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(rp.load(tmp_path / "fit.nc").data.times, times, strict=True)


def test_an_interrupted_write_keeps_the_old_file(complete_fit, tmp_path, monkeypatch):
    def interrupted(path, _):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(Path, "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        complete_fit.save(tmp_path / "fit.nc")
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs the devices of Linux")
def test_a_full_disk_is_an_error_and_a_sink_is_not(complete_fit):
    complete_fit.save("/dev/null")
    with pytest.raises(OSError, match="Cannot write '/dev/full': No space left"):
        complete_fit.save("/dev/full")


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        *(("fit_format_1.nc", x) for x in ("alpha", "lam", "b0", "concentration", "p0_mean")),
        *(("fit_format_2.nc", x) for x in ("coefficient", "p0_centred")),
        ("fit_format_4.nc", "from_b0"),
    ],
)
def test_a_lost_variable_is_named(tmp_path, name, lost):
    with xr.open_datatree(SAVED.with_name(name), engine="h5netcdf") as tree:
        rest = tree.load().map_over_datasets(lambda x: x.drop_vars(lost, errors="ignore"))
    rest.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=f"part of it is missing: .*{lost}"):
        rp.load(tmp_path / "fit.nc")


def test_bad_files_are_named(tmp_path):
    path, whole = tmp_path / "fit.nc", SAVED.read_bytes()
    number = rp.load(SAVED).posterior["alpha"].to_numpy()[0, 7].tobytes()
    for content in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2], whole.replace(number, bytes(8))):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fit, or is truncated or damaged"):
            rp.load(path)
    for attrs, message in (
        ({}, "not a fit saved by rpurn_jax"),
        ({"rpurn_format_version": 6}, "format version 6.*Upgrade"),
        ({"rpurn_format_version": 1}, "part of it is missing"),
    ):
        xr.Dataset({"x": ("i", [1])}, attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            rp.load(path)
    with pytest.raises(FileNotFoundError):
        rp.load(tmp_path / "absent.nc")
