import bz2
import gzip
import io
import lzma
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import rpurn_jax as rp
from rpurn_jax._read.bundled import EXAMPLES

CSV = "who,label\nx,é\nx,b\ny,b\n"
READ = {"x": "é b", "y": "b"}


@pytest.mark.parametrize(
    "contents",
    [
        bz2.compress(CSV.encode()),
        lzma.compress(CSV.encode()),
        CSV.encode("utf-32"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r\r\n"),
        CSV.replace(",", "|"),
        CSV.replace(",", "  "),
        CSV.replace("\n", ",\n"),
        CSV.replace("b\n", "b,\n"),
        CSV.replace("é", "e\u0301"),
        "sep=:\n" + CSV.replace(",", ":"),
        'who, label\nx, "é"\nx, "b"\ny, "b"',
        '"who"\t"label"\n"1"\t"x"\t"é"\n"2"\t"x"\t"b"\n"3"\t"y"\t"b"\n',
        '[{"who":"x","label":"é"},\n{"who":"x","label":"b"},{"who":"y","label":"b"}]',
        '// log\n{"who":"x","label":"é"}\n\n{"who":"x","label":"b"}\n{"label":"b","who":"y"}',
    ],
    ids=range(15),
)
def test_spellings_of_one_file(read, spell, contents):
    data = read(contents, "label", "who")
    assert (spell(data), data.notes) == (READ, ())


@pytest.mark.parametrize(
    ("contents", "note"),
    [
        (CSV.encode("cp1252"), "read as Windows-1252"),
        ('"A title\nin two lines"\n\n' + CSV, "Skipped 1 row above the table"),
        (CSV + "Total,3\n", "Skipped the last row, 'Total'"),
        (CSV.replace("label", "label,count"), "one observation, whatever its 'count'"),
        (CSV.replace("y,", "\n , \ny,"), "Skipped 2 blank rows"),
        (CSV.replace("y,", "\ufeffwho,label\ny,"), "Skipped 1 repeated header"),
    ],
)
def test_repairs_are_noted(read, spell, contents, note):
    data = read(contents, "label", "who")
    assert spell(data) == READ
    assert note in data.notes[0]


def test_paths_and_standard_input(tmp_path, monkeypatch, spell):
    path = tmp_path / "no extension"
    path.write_bytes(gzip.compress(CSV.encode()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    for source in (path, str(path), "-"):
        assert spell(rp.read(source, "label", "who")) == READ
    with pytest.raises(FileNotFoundError):
        rp.read(tmp_path / "absent.csv")


def test_other_code_pages_must_be_named(read):
    contents = "\n".join(["label", "дождь", "снег"]).encode("cp1251")
    with pytest.raises(ValueError, match=r"Line 2 is not UTF-8.*--encoding"):
        read(contents, "label")
    assert read(contents, "label", encoding="cp1251").categories == ("дождь", "снег")


def test_a_text_stream_is_not_decoded_again(read):
    assert read(io.StringIO(CSV), "label", encoding="cp1252").categories == ("b", "é")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (b"", {}, "empty"),
        ("who,label\n", {}, "no observations below the header"),
        (CSV + "y,b,c\n", {}, "Row 5 has 3 cells where the table has 2"),
        (CSV + "y,b\n" * 300 + "y,b,c\n", {}, "Row 305 has 3 cells"),
        (CSV + 'y,"b\ny,b\n', {}, "line 5 has an unclosed quote"),
        ('label,text\na,"oops\nb,fine\na,"fine"\n', {}, "line 2 has an unclosed quote"),
        ("label,Label \na,b\n", {"category": "LABEL"}, "2 columns are named"),
        (CSV, {"category": "colour"}, "no column 'colour'.*are 'who', 'label'"),
        (CSV, {"cluster": "label"}, "different columns"),
        (CSV, {"cluster": ["who", "label"]}, "one column"),
        (CSV, {"encoding": "klingon"}, "not a known encoding"),
        (CSV, {"encoding": "ascii"}, "not valid ascii"),
        (CSV, {"delimiter": ";;"}, "one ASCII character"),
        (CSV, {"missing": "ignore"}, "must be one of"),
        (CSV, {"sheet": "Data"}, "only to a workbook"),
        (gzip.compress(CSV.encode())[:-9], {}, "cut short"),
        (b"PAR1\0\0\0\0PAR1", {}, "Parquet file is damaged"),
        (b"PK\x03\x04 and no more", {}, "not a workbook"),
        (bytes(range(256)), {}, "not text"),
        ('{"label":"a"}\n{"label":\n', {}, "Line 2 is not a complete JSON value"),
        ('{"label":["a"]}\n{"label":"b"}\n', {}, "single value"),
        ("who,label\nwho,label\n", {}, "repeats the header"),
        (3, {}, "source must be"),
        ([], {}, "no observations"),
        ([["a", "b"], ["b"]], {"category": None}, "wide=True"),
    ],
    ids=range(25),
)
def test_bad_input_is_refused(read, source, options, message):
    with pytest.raises(ValueError, match=message):
        read(source, **{"category": "label"} | options)


@pytest.mark.parametrize(
    "source",
    [
        [2, 10, 2],
        (2.0, "10", 2),
        np.array([2, 10, 2], np.float32),
        jnp.array([2, 10, 2]),
        pd.Series([2, 10, 2], index=[5, 3, 9]),
        pl.Series([2, 10, 2]),
        pl.LazyFrame({"x": ["2", "10", "2"]}, schema={"x": pl.Categorical}),
        {"x": [2, 10, 2]},
        [{"x": 2}, {"x": 10}, {"x": 2}],
        "[2, 10, 2]",
    ],
    ids=range(10),
)
def test_bare_lists(read, spell, source):
    assert spell(read(source)) == {"all": "2 10 2"}


def test_polars_needs_no_pyarrow_and_keeps_large_integers(read, spell, monkeypatch):
    monkeypatch.setattr(pl.DataFrame, "to_pandas", None)
    monkeypatch.setattr(pl.Series, "to_arrow", None)
    frame = pl.DataFrame({"label": ["b", "a", None, "c"], "id": [2**60 + 1, 2**60, 1, None]})
    assert spell(read(frame, "label", order="id")) == {"all": "a b"}


def test_sheets(read):
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        pd.DataFrame({"about": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame({"label": [1, 2]}).to_excel(book, sheet_name="May", index=False)
        pd.DataFrame({"label": [3, 4]}).to_excel(book, sheet_name="June", index=False)
    contents = buffer.getvalue()
    assert "Read the sheet 'May'" in read(contents, "label").notes[0]
    for sheet in ("june", 3, "3"):
        assert read(contents, "label", sheet=sheet).categories == ("3", "4")
    with pytest.raises(ValueError, match="'Notes', 'May', 'June'"):
        read(contents, "label", sheet="July")


@pytest.mark.parametrize(
    ("module", "contents", "extra"),
    [("pyarrow.parquet", b"PAR1\0PAR1", "parquet"), ("python_calamine", b"PK\x03\x04", "excel")],
)
def test_a_missing_extra_is_named(read, monkeypatch, module, contents, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"rpurn-jax\[{extra}\]"):
        read(contents)


def test_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="past the limit of 10,000"):
        read(np.arange(10_001))
    with pytest.raises(ValueError, match="identifiers"):
        read(np.arange(200))
    assert len(read(np.arange(200), categories=range(200)).categories) == 200
    with pytest.raises(ValueError, match="20,000 clusters by 6,000 categories"):
        read({"label": np.arange(20_000) % 6000, "who": np.arange(20_000)}, "label", "who")
    with pytest.raises(ValueError, match="wide=True"):
        read("a,b," * 20_000)
    monkeypatch.setattr("rpurn_jax._read.bytes.MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="once decompressed"):
        read(gzip.compress(b"a\n" * 1000))
    monkeypatch.undo()
    monkeypatch.setattr("rpurn_jax._read.table.formats.MAX_PARQUET_CELLS", 2)
    with pytest.raises(ValueError, match="3 rows of 1 columns"):
        read(pd.DataFrame({"label": list("aba")}).to_parquet())


@pytest.mark.parametrize(
    ("name", "shape", "size", "pearson"),
    [("seattle_rain", (4, 2), 1461, 6.9177), ("daily_flights", (18, 4), 6570, 340.4068)],
)
def test_bundled_examples(name, shape, size, pearson):
    data = rp.example_data(name)
    expected = np.outer(data.counts.sum(axis=1), data.counts.sum(axis=0)) / size
    assert (data.counts.shape, data.codes.size, data.notes) == (shape, size, ())
    assert ((data.counts - expected) ** 2 / expected).sum() == pytest.approx(pearson, abs=1e-4)


def test_an_unknown_example_is_answered_with_the_known():
    with pytest.raises(ValueError, match=".*".join(EXAMPLES)):
        rp.example_data("iris")
