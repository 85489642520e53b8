"""What surveys, spreadsheets and statistical packages do to a table."""

import gzip
import io

import pandas as pd
import pyreadstat
import pytest

ANSWERS = "R1,bus,late\nR2,tram,prompt\nR3,bus,prompt\nR4,tram,late\nR5,bus,late\n"
QUESTIONS = "Response ID,How did you travel?,Was it on time?\n"
CODES = ",".join(f'"{{""ImportId"":""QID{i}""}}"' for i in range(3)) + "\n"
TRIPS = {"bus": "late prompt late", "tram": "prompt late"}


@pytest.mark.parametrize("extra", [QUESTIONS + CODES, QUESTIONS, CODES])
@pytest.mark.parametrize("as_frame", [False, True])
def test_the_extra_header_rows_of_a_survey_are_skipped(read, spell, extra, as_frame):
    text = "ResponseId,Q1,Q2\n" + extra + ANSWERS
    data = read(pd.read_csv(io.StringIO(text)) if as_frame else text, "Q2", "Q1")
    assert spell(data) == TRIPS
    assert "header_rows=1" in data.notes[0]
    assert spell(read(text, cluster="ResponseId", wide=True))["R2"] == "tram prompt"


@pytest.mark.parametrize("second", [",,Response", "number,(s),Your answer"])
def test_a_row_of_words_above_numbers_is_part_of_the_header(read, spell, second):
    text = f"id,t,Q\n{second}\n7,2,b\n7,1,a\n7,3,a\n7,4,b\n"
    assert spell(read(text, "Q", "id", "t")) == {"7": "a b a b"}


def test_a_doubtful_row_is_kept_until_the_option_settles_it(read):
    text = "Q2\nWas it on time?\nlate\nprompt\nlate\nlate\n"
    data = read(text, "Q2")
    assert len(data.categories) == 3
    assert "header_rows=2" in data.notes[0]
    assert read(text, "Q2", header_rows=2).categories == ("late", "prompt")
    assert read(text, "Q2", header_rows=1).notes == ()


def test_a_first_row_that_is_merely_unusual_is_data(read):
    data = read("who,age,label\nzed,NA,odd one\n" + "ann,3,a\nbob,4,b\n" * 3, "label", "who")
    assert (data.codes.size, data.notes) == (7, ())


@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize("before", [0, 3, 150])
def test_empty_cells_may_follow_any_row(read, mark, before):
    text = "door,state\n" + "d,up\nd,down\n" * before + 'd,"up",,,,\nd,down\nd,up,\n'
    data = read(text.replace(",", mark), "state", "door")
    assert (data.counts.tolist(), data.notes) == ([[before + 1, before + 2]], ())


def test_a_filled_cell_among_them_is_refused(read):
    with pytest.raises(ValueError, match="Row 302 has 5 cells"):
        read("door,state\n" + "d,up\n" * 300 + "d,up,,,x\n", "state")


def test_empty_cells_after_the_only_column_are_no_part_of_a_label(read, spell):
    text = "state\nup\ndown\nup\nup\ndown\nup\nup,,,\najar;;\ndown,\n"
    assert spell(read(text, "state"))["all"].endswith("up ajar down")
    assert "up,,," in read(text, "state", delimiter="tab").categories
    assert read("mark\n,\n;\n.\n!\n!\nso,\n!\n", "mark").categories == ("!", ",", ".", ";", "so,")


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["1.3E+18"] * 4, "1.3E+18"),
        (["1,23457E+11", "1,23457E+11", "1,23458E+11", "1,23459E+11"], "1.23457E+11"),
        (["1234567890123450000"] * 2 + ["1234567890123460000"] * 2, "1.23456789012345E+18"),
    ],
)
def test_ties_that_rounding_has_made_are_put_down_to_it(read, values, shown):
    text = "post;tone\n" + "".join(f"{x};{y}\n" for x, y in zip(values, "abab", strict=True))
    (note,) = read(text, "tone", order="post").notes
    assert f"'post' has values such as {shown}, which a spreadsheet has rounded" in note


def test_tied_milliseconds_are_not_taken_for_rounded(read):
    data = read(
        {"t": [1704067200000] * 2 + [1704153600000], "label": list("aba")}, "label", order="t"
    )
    assert "rounded" not in data.notes[0]


def test_rounded_names_of_clusters_are_pointed_out(read):
    assert "rounded" in read("user,label\n1.3E+18,a\n1.4E+18,b\n", "label", "user").notes[0]


@pytest.mark.parametrize(
    "months",
    ["Feb-24 Nov-23 Jan-24 Dec-23", "24-Feb 23-Nov 24-Jan 23-Dec", "Feb-00 Nov-99 Jan-00 Dec-99"],
)
def test_a_month_with_a_short_year_gives_the_order(read, spell, months):
    data = read({"month": months.split(), "label": list("dacb")}, "label", order="month")
    assert spell(data) == {"all": "a b c d"}


def test_a_number_that_may_be_a_day_needs_the_option(read, spell):
    days = {"day": ["Nov-28", "Nov-29", "Dec-01", "Dec-02"], "label": list("abcd")}
    with pytest.raises(ValueError, match=r"may be a year or a day.*date_order='my'"):
        read(days, "label", order="day")
    assert spell(read(days, "label", order="day", date_order="my")) == {"all": "c d a b"}


KILNS = pd.DataFrame({"kiln": list("xxyx"), "t": [3.0, 1, 1, 2], "heat": [1, 2, 2, 3]})
HEATS = {1: "low", 2: "mid", 3: "high"}


def check_kilns(data, spell):
    assert spell(data) == {"x": "mid high low", "y": "mid"}
    assert (data.categories, data.notes) == (("low", "mid", "high"), ())


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_files_are_read_with_their_value_labels(read, spell, version):
    KILNS.to_stata(
        file := io.BytesIO(), write_index=False, version=version, value_labels={"heat": HEATS}
    )
    check_kilns(read(file.getvalue(), "heat", "kiln", "t"), spell)
    with pytest.raises(ValueError, match=r"Stata file cannot be read.*export delimited"):
        read(file.getvalue()[:150], "heat")


@pytest.mark.parametrize("compress", [False, True])
def test_spss_files_are_read_with_their_value_labels(read, spell, tmp_path, compress):
    path = tmp_path / "kilns.sav"
    pyreadstat.write_sav(KILNS, str(path), variable_value_labels={"heat": HEATS}, compress=compress)
    check_kilns(read(path, "heat", "kiln", "t"), spell)
    with pytest.raises(ValueError, match="SPSS file cannot be read"):
        read(path.read_bytes()[:200], "heat")


def test_files_of_r_and_sas_are_named(read, tmp_path):
    with pytest.raises(ValueError, match=r"an R file.*write\.csv"):
        read(gzip.compress(b"X\n\0\0\0\3\0\4\3\1"))
    pyreadstat.write_xport(KILNS, str(tmp_path / "kilns.xpt"))
    with pytest.raises(ValueError, match=r"a SAS file.*read_sas"):
        read(tmp_path / "kilns.xpt")


@pytest.mark.parametrize("as_frame", [False, True])
def test_the_choices_of_a_survey_complete_the_names(read, spell, as_frame):
    text = "id,Drink?,Rate these,,\n,Response,Mon,Tue,Wed\n"
    text += "".join(f"{n},tea,a,b,{'ab'[n % 2]}\n" for n in range(11, 16))
    source = pd.read_csv(io.StringIO(text)) if as_frame else text
    assert read(source, "Drink?").categories == ("tea",)
    data = read(source, cluster="id", steps="Rate these:Wed")
    assert list(spell(data).values())[:2] == ["a b b", "a b a"]


def test_words_above_numbers_may_be_data(read, spell):
    text = "id,t1,t2\np,away,away\nq,1,2\nr,2,2\ns,1,1\nt,2,1\n"
    data = read(text, cluster="id", wide=True)
    assert spell(data)["p"] == "away away"
    assert "header_rows=2" in data.notes[0]


@pytest.mark.parametrize("padded", ["up, ,", '"up","",""', "up||"])
def test_empty_cells_are_known_however_they_are_written(read, padded):
    assert read("state\n" + "up\ndown\n" * 3 + padded, "state").counts.tolist() == [[3, 4]]


def test_days_across_a_new_year_are_not_taken_for_years(read):
    days = {"day": ["30-Dec", "31-Dec", "01-Jan", "02-Jan"], "label": list("abcd")}
    with pytest.raises(ValueError, match="may be a year or a day"):
        read(days, "label", order="day")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_may_be_partial_shared_or_missing(read, spell, tmp_path, suffix):
    waves = pd.DataFrame({"w1": [1, 3, None, 1], "w2": [2, 4, 3, -9], "odd": [1, 2, 1, 2]})
    scale = {1: "low", 4: "high", -9: "refused"}
    labels = {"w1": scale, "w2": scale, "odd": {1: "same", 2: "same"}}
    write = getattr(pyreadstat, f"write_{suffix}")
    write(waves, str(path := tmp_path / f"waves.{suffix}"), variable_value_labels=labels)
    data = read(path, steps="w", missing_marks=-9)
    assert data.categories == ("low", "2", "3", "high")
    assert list(spell(data).values()) == ["low 2", "3 high", "3", "low"]
