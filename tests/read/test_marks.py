"""Other programs' marks for a missing value are named, and are labels until the user says not."""

import io

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    "marks",
    [
        [".", ".b", "#NUM!", "NA", "#N/A", "#NULL!", "null"],
        ["*", "%"],
        ["?"],
        ["-"],
        ["-99", "999"],
    ],
)
def test_every_mark_is_named_and_can_be_dropped(read, spell, marks):
    text = "state\nup\n" + "".join(f"{mark}\ndown\n" for mark in marks)
    kept = read(text, "state")
    assert set(kept.categories) == {"up", "down", *marks}
    (note,) = kept.notes
    assert all(repr(mark) in note for mark in marks)
    assert "--missing-marks" in note
    assert spell(read(text, "state", missing_marks=marks))["all"] == "up" + " down" * len(marks)


@pytest.mark.parametrize(
    "labels",
    [
        ["None", "some"],
        ["+", "-"],
        ["*", "**"],
        ["-1", "0", "1"],
        ["97", "98", "99", "100"],
        ["7", "9"],
    ],
)
def test_real_categories_are_not_suspected(read, labels):
    assert read(labels * 3).notes == ()


def test_a_number_far_from_the_others_is_suspected(read):
    assert "'-9', '99' were kept" in read([1, 2, 3, 4, 5, 99, -9]).notes[0]


def test_a_mark_is_matched_by_its_value_but_not_across_case(read, spell):
    assert spell(read([1.0, -99.0, 2.0], missing_marks=-99)) == {"all": "1 2"}
    assert spell(read(["Na", "NA", "K"], missing_marks="NA")) == {"all": "Na K"}


def test_marks_pad_the_rows_of_a_wide_table(read, spell):
    text = "id,t1,t2,t3,t4\nx,a,*,b,a\ny,b,a,%,%\nz,%,%,%,%\n"
    options = {"cluster": "id", "wide": True, "missing_marks": ["*", "%"]}
    assert spell(read(text, **options)) == {"x": "a b a", "y": "b a"}
    assert spell(read(text, **options, missing="keep")) == {"x": "a (empty) b a", "y": "b a"}
    with pytest.raises(ValueError, match="1 empty cell"):
        read(text, **options, missing="refuse")


def test_a_positive_number_marks_no_step_and_no_cluster(read, spell):
    text = "who,t,label,age\n9,9,1,9\n9,10,9,30\n9,-9,2,30\n-9,1,2,30\n9,11,2,-9\n"
    data = read(text, "label", "who", "t", missing_marks=[9, -9], covariates=["age"])
    assert spell(data) == {"9": "1 2"}
    np.testing.assert_array_equal(data.covariates["age"], [9, np.nan])
    assert "The covariate 'age' holds one of '9'" in data.notes[0]


def test_among_numbers_a_mark_of_stata_can_only_be_missing(read, spell):
    data = read("t,label,age\n2,a,.a\n.,b,4\n1,c,5\n", "label", order="t", covariates=["age"])
    assert spell(data) == {"all": "c a"}
    np.testing.assert_array_equal(data.covariates["age"], [5, np.nan])


def test_a_mark_is_not_kept_as_a_level(read):
    answers = pd.Categorical(["no", "refused", "yes"], ["yes", "no", "refused"], ordered=True)
    assert read(answers, missing_marks="refused").categories == ("yes", "no")


@pytest.mark.parametrize("mark", ["-9", "-99", "-999.0"])
def test_a_lone_negative_time_is_pointed_out(read, spell, mark):
    text = f"t,label\n1,a\n,d\n{mark},b\n200,c\n"
    for source in (text, pd.read_csv(io.StringIO(text))):
        data = read(source, "label", order="t")
        assert spell(data) == {"all": "b a c"}
        assert "was read as the earliest time" in data.notes[-1]
    assert spell(read(text, "label", order="t", missing_marks=[mark])) == {"all": "a c"}


def test_times_that_count_up_to_an_event_are_no_marks(read):
    assert read("t,label\n-9,a\n-3,b\n0,a\n4,b\n", "label", order="t").notes == ()
