"""Arrays and counts as NumPy and pandas leave them. SciPy gives the right statistics."""

from collections import Counter

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import rpurn_jax as rp

TABLE = np.array([[21, 14, 11], [12, 25, 17]])
SALES = pd.DataFrame(
    {"stall": np.repeat(["a", "b"], TABLE.sum(1)), "fruit": np.repeat([*"xyzxyz"], TABLE.ravel())}
)
SIZES = SALES.groupby(["stall", "fruit"]).size()


def noted(pattern, *arguments, **options):
    with pytest.warns(rp.RpurnWarning) as caught:
        result = rp.chi2_test(*arguments, lam=1.0, **options)
    assert result.warnings == tuple(str(x.message) for x in caught)
    assert pattern in " ".join(result.warnings)
    assert {x.filename for x in caught} == {__file__}
    return result


@pytest.mark.parametrize(
    ("counts", "note"),
    [
        (pd.crosstab(SALES.stall, SALES.fruit, margins=True), "Left out 'All'"),
        (pd.crosstab(SALES.stall, SALES.fruit, margins=True, margins_name="Both"), "'Both'"),
        (pd.crosstab(SALES.stall, SALES.fruit, margins=True).iloc[:-1], "Left out 'All'"),
        (SIZES.unstack().assign(Total=TABLE.sum(1)), "Left out 'Total'"),
        (SIZES, "'stall' was read as the clusters"),
        (SIZES.to_frame("n"), "'stall' was read as the clusters"),
        (SALES.value_counts(), "'fruit' as the categories"),
        (SIZES.reset_index(name="size"), "Guessed"),
        (pl.from_pandas(SIZES.reset_index(name="len")), "Guessed"),
        (np.ma.masked_equal(np.c_[TABLE, [99, 99]], 99), "mask"),
    ],
)
def test_a_table_is_found_in_what_pandas_makes(counts, note):
    result, right = noted(note, counts=counts), stats.chi2_contingency(TABLE)
    assert (result.statistic, result.df) == (pytest.approx(right.statistic), 2)
    assert result.pvalue == pytest.approx(right.pvalue)


def test_margins_leave_the_earlier_period_too():
    plain = pd.crosstab(SALES.stall, SALES.fruit)
    margins = pd.crosstab(SALES.stall, SALES.fruit, margins=True)
    expected = rp.chi2_test(counts=plain + 9, earlier=plain, lam=1.0).statistic
    assert noted("Left out", counts=plain + 9, earlier=margins).statistic == expected


@pytest.mark.parametrize(
    ("counts", "note", "df"),
    [
        (np.r_[TABLE, [TABLE.sum(0)]], "equals the sum of the other clusters", 4),
        (SIZES.unstack().assign(Total=[40, 41]), "'Total' is not the sum", 3),
        (Counter(zip(SALES.stall, SALES.fruit, strict=True)), "pandas.Series(counts)", 5),
    ],
)
def test_counts_that_may_be_meant_as_they_are_get_a_warning(counts, note, df):
    assert noted(note, counts=counts).df == df


def test_a_last_count_named_all_is_a_total_only_of_three_or_more():
    assert noted("Left out 'All'", counts={"x": 10, "y": 20, "z": 15, "All": 45}).df == 2
    assert noted("was kept", counts={"none": 10, "some": 20, "all": 30}).df == 2


def test_clean_counts_are_left_alone():
    assert rp.chi2_test(counts=[10, 20, 30], lam=1.0).df == 2
    assert rp.chi2_test(counts={"none": 10, "some": 20, "all": 35}, lam=1.0).df == 2
    assert rp.chi2_test(counts=SIZES, p0=pd.Series([1 / 6] * 6), lam=1.0).df == 5


@pytest.mark.parametrize("counts", [TABLE[0, :, None], SALES[:46].fruit.value_counts().to_frame()])
def test_a_column_of_counts_is_one_cluster(counts):
    result = noted("shape (3, 1)", counts=counts)
    assert result.pvalue == pytest.approx(stats.chisquare(TABLE[0]).pvalue)


@pytest.mark.parametrize("tallies", [[44, 29, 58], [0, 12, 7], TABLE])
def test_counts_passed_as_codes_are_told_where_to_go(tallies):
    noted("counts=", tallies)


def test_codes_that_start_at_one_are_pointed_out():
    codes = np.tile([1, 2, 3, 3], 15)
    noted("code 0 never occurs", codes)
    with pytest.warns(rp.InputWarning, match="code 0"), pytest.raises(ValueError, match="p0 must"):
        rp.chi2_test(codes, [0.25, 0.25, 0.5], lam=1.0)
    assert rp.chi2_test(codes, [0.1, 0.2, 0.2, 0.5], lam=1.0).warnings == ()


def test_a_masked_count_is_left_out():
    result = noted("mask", counts=np.ma.array([25, 900, 35, 45], mask=[0, 1, 0, 0]))
    assert result.pvalue == pytest.approx(stats.chisquare([25, 35, 45]).pvalue)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rp.chi2_test(counts=np.ma.masked_equal(TABLE, 14), lam=1.0),
        lambda: rp.chi2_test(counts=TABLE, p0=np.ma.masked_equal([0.2, 0.3, 0.5], 0.3), lam=1.0),
        lambda: rp.Urn(1, 0.5, np.ma.masked_equal([1, 2, 3], 2)),
        lambda: rp.Sequences(np.ma.masked_equal([0, 1], 1), [2], "ab"),
        lambda: rp.log_likelihood(rp.Urn(1, 0.5, [1, 1]), np.ma.masked_equal([0, 1], 1)),
        lambda: rp.predictive_means(rp.Urn(1, 0.5, [1, 1]), np.ma.masked_equal([0, 1], 1)),
        lambda: rp.estimate(np.ma.masked_equal([[0, 1, 0]], 1), 2),
    ],
)
def test_a_mask_that_cannot_apply_is_refused(call):
    with pytest.raises(ValueError, match="mask"):
        call()


def test_masked_observations_are_dropped_with_their_covariates(read, spell):
    padded = np.ma.masked_equal([[0, -1, 1], [1, -1, -1]], -1)
    for arrays in (padded, list(padded)):
        with pytest.warns(rp.InputWarning, match="Dropped the 3 observations"):
            data = rp.Sequences.from_arrays(arrays, covariates={"x": range(6)})
        assert [codes.tolist() for codes in data.to_arrays()] == [[0, 1], [1]]
        assert data.covariates["x"].tolist() == [0, 2, 3]
    assert spell(read(padded, wide=True)) == {"1": "0 1", "2": "1"}
    assert spell(read(padded[0])) == {"all": "0 1"}


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_the_shape_of_a_column_is_named(read, spell, array):
    column = array([[0], [1], [1], [0]])
    with pytest.warns(rp.InputWarning, match=r"shape \(4, 1\)"):
        assert len(rp.Sequences.from_arrays(column).clusters) == 4
    assert rp.Sequences.from_arrays(column, groups=list("aabb")).notes == ()
    assert spell(read(column)) == {"all": "0 1 1 0"}
    with pytest.warns(rp.InputWarning, match=r"shape \(4, 1\)"):
        rp.Sequences.from_arrays(column.tolist())


LEVELS = ("cold", "mild", "hot", "boiling")
HEAT = pd.Categorical(["hot", "cold", "boiling", "mild", "hot"], LEVELS, ordered=True)


@pytest.mark.parametrize(
    "heat", [HEAT, pd.Series(HEAT), pl.Series(list(HEAT), dtype=pl.Enum(LEVELS))]
)
def test_an_ordered_categorical_keeps_its_order(read, heat):
    for data in (rp.Sequences.from_arrays(heat), rp.Sequences.from_arrays([heat]), read(heat)):
        assert (data.categories, data.codes.tolist(), data.notes) == (LEVELS, [2, 0, 3, 1, 2], ())


def test_so_it_does_in_a_wide_frame_unless_another_is_given(read):
    frame = pd.DataFrame({"t1": HEAT, "t2": HEAT[::-1]})
    assert read(frame, wide=True).categories == LEVELS
    assert read(HEAT, categories=sorted(LEVELS)).categories == tuple(sorted(LEVELS))
    assert read({"heat": HEAT}).categories == LEVELS
    assert read(HEAT.as_unordered()).categories == tuple(sorted(LEVELS))


def test_a_level_that_never_occurs_is_kept_and_named(read):
    with pytest.warns(rp.InputWarning, match="'mild'"):
        assert rp.Sequences.from_arrays(HEAT[:3]).categories == LEVELS
    data = read(HEAT[:3])
    assert data.categories == LEVELS
    assert "'mild'" in data.notes[0]


def test_sizes_read_as_observations_are_pointed_out(read):
    assert "counts=" in read(SIZES.reset_index(), "fruit", "stall").notes[0]


@pytest.mark.filterwarnings("ignore::rpurn_jax.InputWarning")
@pytest.mark.parametrize(
    "counts",
    [
        {"N": 30, "E": 10, "S": 12, "W": 8},
        {"none": 10, "some": 20, "all": 30},
        {"none": 10, "partial": 14, "total": 0},
        {"partial": 10, "total": 10},
    ],
)
def test_a_real_category_is_not_taken_for_a_total(counts):
    expected = stats.chisquare(list(counts.values())).statistic
    assert rp.chi2_test(counts=counts, lam=1.0).statistic == pytest.approx(expected)


@pytest.mark.parametrize("name", [0, "n", "size"])
def test_labels_that_are_numbers_are_pointed_out(name):
    numbered = SALES.apply(lambda column: pd.factorize(column)[0] + 5)
    noted("make them the index", counts=numbered.value_counts().reset_index(name=name))
