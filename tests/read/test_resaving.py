"""Saving a data set in another form changes no result."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

COLUMNS = ("label", "who", "when")
WORDS = ["a", "NA", "None", "01", "on time", "x,y", "p;q", 'say "hi"', "é", "雨", "$5-$10", "1.5x"]


@st.composite
def data_sets(draw):
    """Return a frame in time order, in which clusters interleave and times may tie."""
    labels = draw(st.sampled_from([WORDS, ["1", "2", "10", "2.5"]]))
    names = draw(st.sampled_from([["Ann", "Bo", "Çem"], ["7", "8", "10"], ["007", "08", "7"]]))
    cell = st.tuples(st.sampled_from(labels), st.sampled_from(names), st.integers(0, 2000))
    frame = pd.DataFrame(draw(st.lists(cell, min_size=3, max_size=25)), columns=COLUMNS)
    # The second row settles that dates have the day first, and that the rows run forwards.
    frame.loc[1, ["who", "when"]] = frame.who[0], 1
    frame["when"] = pd.Timestamp("2023-12-29") + pd.to_timedelta(frame.when.cumsum(), unit="h")
    frame.loc[0, "when"] = pd.Timestamp("2023-12-28")
    return frame


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def binary(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def in_zones(frame):
    zones = ["Asia/Kolkata", "America/New_York", "UTC"]
    times = [x.tz_localize("UTC").tz_convert(zones[i % 3]) for i, x in enumerate(frame.when)]
    return text(frame.assign(when=[time.isoformat() for time in times]))


def hours(frame):
    return frame.assign(when=(frame.when - frame.when[0]) / pd.Timedelta("4h"))


def to_polars(frame):
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()})


FORMS = {
    "csv": text,
    "tsv": lambda x: text(x, sep="\t"),
    "gzip": lambda x: gzip.compress(text(x).encode()),
    "bom": lambda x: text(x).encode("utf-8-sig"),
    "utf-16": lambda x: text(x, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "old mac": lambda x: text(x, lineterminator="\r"),
    "quoted": lambda x: text(x, quoting=csv.QUOTE_ALL),
    "titled": lambda x: "Survey, 2024\nlabel\n\n" + text(x) + ",,\n\n",
    "names": lambda x: text(x.rename(columns=lambda name: f" {name.upper()} ")),
    "more columns": lambda x: x.assign(blank="", remark="one\ntwo").iloc[:, ::-1].to_csv(),
    "decimal commas": lambda x: text(hours(x), sep=";", decimal=","),
    "decimal points": lambda x: text(hours(x)),
    "day first": lambda x: text(x, date_format="%d/%m/%Y %H:%M"),
    "month first": lambda x: text(x, date_format="%m/%d/%Y %I:%M %p"),
    "month names": lambda x: text(x, date_format="%a, %d %B %Y %H:%M:%S"),
    "time zones": in_zones,
    "newest first": lambda x: text(x[::-1]),
    "by cluster": lambda x: text(x.sort_values("who", kind="stable", ascending=False)),
    "json lines": lambda x: x.to_json(orient="records", lines=True, date_format="iso"),
    "parquet": lambda x: binary(x.to_parquet),
    "excel": lambda x: binary(lambda file: x.to_excel(file, index=False, startrow=2, startcol=1)),
    "text file": lambda x: io.StringIO(text(x)),
    "pandas": lambda x: x,
    "pandas index": lambda x: x.set_index(["who", "when"]),
    "pandas categorical": lambda x: x.astype("category"),
    "polars": to_polars,
}


def expected(frame):
    return {who: " ".join(rows.label) for who, rows in frame.groupby("who")}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=10)
@given(frame=data_sets())
def test_every_form_gives_the_same_data(read, spell, form, frame):
    data, clean = read(FORMS[form](frame), *COLUMNS), read(frame, *COLUMNS)
    assert spell(data) == expected(frame)
    assert (data.categories, data.clusters) == (clean.categories, clean.clusters)
    np.testing.assert_array_equal(data.ties, clean.ties)


@given(frame=data_sets(), seed=st.integers(0, 100))
def test_shuffled_rows_are_sorted_back(read, spell, frame, seed):
    frame = frame.drop_duplicates(["who", "when"])
    assert spell(read(text(frame.sample(frac=1, random_state=seed)), *COLUMNS)) == expected(frame)


@pytest.mark.parametrize("save", [text, lambda frame: frame], ids=["csv", "pandas"])
@given(frame=data_sets())
def test_a_wide_table_gives_the_same_data(read, spell, save, frame):
    steps = frame.assign(step=frame.groupby("who").cumcount().map("t{}".format))
    wide = steps.pivot(index="who", columns="step", values="label").reset_index()
    assert spell(read(save(wide), cluster="who", wide=True)) == expected(frame)


@given(frame=data_sets())
def test_a_list_gives_the_same_data_as_a_file_of_labels(read, spell, frame):
    in_file = read(text(frame[["label"]], header=False), header=False, delimiter=",")
    assert spell(in_file) == spell(read(frame.label.tolist())) == {"all": " ".join(frame.label)}


@settings(max_examples=150)
@given(
    pieces=st.lists(
        st.sampled_from([*'ab1,;"\n\n\t .{[]}:\0é', "1/2/2024", "t", "label"]), max_size=25
    ),
    options=st.sampled_from(
        [{}, {"wide": True}, {"category": "label"}, {"category": "1", "order": "2"}]
    ),
)
def test_any_text_is_read_or_refused_with_a_value_error(read, pieces, options):
    try:
        outcome = read("".join(pieces), **options).notes
    except ValueError as error:
        outcome = [str(error)]
    assert all(sentence.isprintable() and sentence.endswith(".") for sentence in outcome)
