"""JSON with fields inside objects and rows under keys, and XML."""

import json

import pandas as pd
import pytest

ROWS = [
    {"hive": "a", "state": "calm"},
    {"hive": "a", "state": "swarm"},
    {"hive": "b", "state": "calm"},
]
HIVES = {"a": "calm swarm", "b": "calm"}


def lines(values, **style):
    return "\n".join(json.dumps(value, **style) for value in values)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"count": 3, "results": ROWS}, indent=2),
        json.dumps({"state": "ok", "data": {"items": ROWS}, "links": [{"rel": "next"}]}),
        lines([{"count": 2, "page": 1, "rows": ROWS[:2]}, {"rows": []}, {"rows": ROWS[2:]}]),
        lines([{"hive": x, "seen": [{"state": y} for y in z.split()]} for x, z in HIVES.items()]),
        json.dumps(
            [
                {"hive": x, "days": [{"seen": [{"state": y}]} for y in z.split()]}
                for x, z in HIVES.items()
            ]
        ),
        lines(ROWS, indent=1),
        lines([ROWS[:2], ROWS[2:]]),
        *(pd.DataFrame(ROWS).to_json(orient=x) for x in ("columns", "split", "table")),
        json.dumps(pd.DataFrame(ROWS).to_dict("list"), indent=1),
    ],
    ids=range(11),
)
def test_rows_are_found(read, spell, text):
    data = read(text, "state", "hive")
    assert spell(data) == HIVES
    assert all(note.startswith("Read a row for each object under") for note in data.notes)


def test_fields_inside_objects(read, spell, tmp_path):
    records = [
        {"event": "pay", "props": {"who": {"id": 7}, "time": 3}},
        {"event": "view", "props": {"who": {"id": 7}, "time": 1}},
        {"event": "view", "props": None},
    ]
    pd.DataFrame(records).to_parquet(tmp_path / "log")
    for source in (lines(records), json.dumps({"hits": records}), records, tmp_path / "log"):
        assert spell(read(source, "event", "props.who.id", "props.time")) == {"7": "view pay"}
    with pytest.raises(ValueError, match=r"no column 'who'.*'props\.who\.id'"):
        read(records, "event", "who")


def test_rows_under_several_keys_need_the_key(read, spell):
    text = json.dumps({"old": ROWS[:1], "new": ROWS})
    with pytest.raises(ValueError, match=r"each of 'old', 'new'.*category='old\.hive'"):
        read(text, "state")
    assert spell(read(text, "new.state", "hive")) == HIVES


def test_lists_that_are_not_asked_for_stay_shut(read):
    text = lines([row | {"tags": [{"a": 1}, {"a": 2}]} for row in ROWS])
    assert read(text, "state", "hive").codes.size == 3


def test_broken_json_gives_the_line(read):
    text = json.dumps({"results": ROWS}, indent=1).replace('"swarm"', "swarm")
    with pytest.raises(ValueError, match="on line 9"):
        read(text, "state")


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ('<?xml version="1.0"?>\n<log>\n<trace/>\n</log>\n', "XML"),
        ('<?xml version="1.0" encoding="UTF-16"?><log/>'.encode("utf-16"), "XML"),
        ('\n<log xmlns="x">\n<event a="1,2"/>\n</log>', "XML"),
        ("<!DOCTYPE html>\n<html><body>Sign in</body></html>", "HTML"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"category": "a", "delimiter": ","}, {"wide": True}])
def test_xml_is_named(read, text, kind, options):
    with pytest.raises(ValueError, match=f"This is {kind}"):
        read(text, **options)


@pytest.mark.parametrize("text", ["<s>\nhi\n</s>\n<s>\nho\n</s>", "<5\n>5\n<5", "<NA>\na\n<NA>"])
def test_labels_in_angle_brackets_are_not_xml(read, text):
    assert read(text, header=False).codes.size == len(text.split())
