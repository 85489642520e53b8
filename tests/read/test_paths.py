"""A whole sequence in one cell, and FASTA."""

import itertools

import pandas as pd
import polars as pl
import pytest

PATHS = {"u1": "ad web web buy", "u2": "web buy", "u3": "ad ad web ad buy"}


@pytest.mark.parametrize("between", [" > ", ">", "-", " -> ", "|", ";", ",", " ", "/"])
def test_the_separator_is_named_and_then_splits_the_cells(read, spell, between):
    text = "user,path\n" + "".join(f'{x},"{y.replace(" ", between)}"\n' for x, y in PATHS.items())
    separator = between.strip() or " "
    (note,) = read(text, "path", "user").notes
    assert "'path'" in note
    assert f"separator={separator!r}" in note
    data = read(text, "path", "user", separator=separator)
    assert (spell(data), data.notes) == (PATHS, ())


@pytest.mark.parametrize(
    "labels",
    [
        ["strongly agree", "agree", "neither agree nor disagree", "disagree", "strongly disagree"],
        ["north-east", "north-west", "south-east", "south-west"],
        ["18-24", "25-34", ">65"],
        ["2024-01-01", "2024-01-02", "2024-02-01"],
        ["/shop/cart", "/shop/cart/pay", "/shop"],
        ["CRITICAL", "WARNING", "ERROR"],
    ],
)
def test_labels_with_marks_inside_are_not_suspected(read, labels):
    assert read(labels * 3).notes == ()


def test_too_many_paths_are_refused_for_the_right_reason(read):
    paths = [">".join(path) for path in itertools.product("abc", repeat=9)]
    for some in (paths[:200], paths):
        with pytest.raises(ValueError, match="separator='>'"):
            read("path\n" + "\n".join(some), "path")
    assert read("path\n" + "\n".join(paths), "path", separator=">").counts.shape == (3**9, 3)


def test_each_character_may_be_a_label(read, spell):
    games = {"team": ["x", "y"], "form": ["WWLDWW", "LLDWLD"]}
    assert "separator=''" in read(games, "form", "team").notes[0]
    assert spell(read(games, "form", "team", separator=""))["x"] == "W W L D W W"


def test_the_rows_of_a_cluster_are_joined_in_order_without_ties(read, spell):
    days = {"day": [3, 2, 1], "path": ["e>f", "c>*>d", "a>b"], "heat": [30, 20, 10]}
    data = read(days, "path", order="day", separator=">", missing_marks="*", covariates=["heat"])
    assert spell(data) == {"all": "a b c d e f"}
    assert not data.ties.any()
    assert data.covariates["heat"].tolist() == [10, 10, 20, 20, 30, 30]


def test_runs_in_the_short_form_are_expanded(read, spell):
    data = read(["(school,2)-(job,3)", "(job,1)"], separator="-")
    assert spell(data) == {"1": "school school job job job", "2": "job"}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_cell_that_holds_a_list_is_a_sequence(read, spell, frame):
    lists = frame({"user": list(PATHS), "path": [path.split() for path in PATHS.values()]})
    assert spell(read(lists, "path", "user")) == PATHS


def test_fasta_has_a_cluster_for_each_record(read, spell):
    data = read(";made up\n>one first\nGATTA\nca\n\n>two\r\nTTGN\r\n>none\n")
    assert spell(data) == {"one": "G A T T A c A", "two": "T T G N"}
    assert any("missing_marks=['N']" in note for note in data.notes)
    assert any("no letters: 'none'" in note for note in data.notes)
    assert spell(read(">p\nMKVLAAGIVGLLLAQ\n"))["p"].startswith("M K V")


def test_records_of_one_name_stay_apart(read, spell):
    assert spell(read(">r\nACG\n>r\nTT\n")) == {"r 1": "A C G", "r 2": "T T"}


def test_labels_that_start_like_fasta_are_labels(read):
    assert read(">high\nlow\n>high\nmid\n").categories == (">high", "low", "mid")
    assert read(">LOD\nUNDETECTED\n" * 2).categories == (">LOD", "UNDETECTED")


@pytest.mark.parametrize(
    ("cells", "separator", "first"),
    [
        (["(full-time,1)-(off,2)", "(off,1)"], "-", "full-time off off"),
        (["['a', 'b', 'a']", "['b', 'a']"], ",", "a b a"),
        (["a - b - c", "b - c"], "-", "a b c"),
        (["ad > web", "ad", "web", "mail", "shop"], ">", "ad web"),
        (["011010", "110001"], "", "0 1 1 0 1 0"),
    ],
)
def test_other_ways_to_write_a_sequence(read, spell, cells, separator, first):
    assert f"separator={separator!r}" in read(cells).notes[0]
    assert spell(read(cells, separator=separator))["1"] == first
