"""Wide tables with other columns beside the steps, with row names, or with no header."""

import io

import pandas as pd
import pytest

GOATS = """\
goat,sex,born,mass,Nov.09,Dec.09,Jan.10,Feb.10
g1,f,2001,41.5,cliff,cliff,shed,shed
g2,m,2003,58.0,moor,shed,shed,moor
g3,f,2001,39.9,moor,cliff,shed,cliff
"""
PATHS = {"g1": "cliff cliff shed shed", "g2": "moor shed shed moor", "g3": "moor cliff shed cliff"}
FIELDS = """\
field,crop1,crop2,crop3,rain1,rain2,rain3
f1,flax,flax,hemp,10,30,20
f2,hemp,flax,flax,15,25,35
"""


def said(data):
    return " ".join(data.notes)


@pytest.mark.parametrize(
    "steps",
    ["Nov.09,Dec.09,Jan.10,Feb.10", "Jan,Feb,Mar,Apr", "Mon,Tue,Wed,Thu", "a15,a16,a17,a18"],
)
@pytest.mark.parametrize("cluster", ["goat", None])
def test_columns_beside_the_steps_are_left_out_and_named(read, spell, steps, cluster):
    text = GOATS.replace("Nov.09,Dec.09,Jan.10,Feb.10", steps)
    data = read(text, cluster=cluster, wide=True)
    assert spell(data) == PATHS
    assert "Left out 'sex', 'born', 'mass'" in said(data)


def test_other_columns_may_outnumber_the_steps_and_follow_them(read, spell):
    text = "t1,t2,id,town,job,age\na,b,x,Ely,cook,31\nb,b,y,Rye,vet,45\n"
    assert spell(read(text, cluster="id", wide=True)) == {"x": "a b", "y": "b b"}


def test_a_column_that_may_be_a_step_is_kept_and_named(read, spell):
    data = read("id,first,Jan,Feb,Mar\nx,a,b,a,a\ny,b,b,a,b\n", cluster="id", wide=True)
    assert spell(data)["x"] == "a b a a"
    assert "'first'" in said(data)


def test_without_a_series_of_names_a_stranger_is_only_pointed_out(read, spell):
    text = "id,sex,dawn,noon,dusk\nx,f,a,b,a\ny,m,b,b,a\nz,f,a,a,b\n"
    data = read(text, cluster="id", wide=True)
    assert spell(data)["x"] == "f a b a"
    assert "'sex'" in said(data)
    assert spell(read(text, cluster="id", steps="dawn:dusk"))["x"] == "a b a"


@pytest.mark.parametrize(
    "steps", ["Nov.09:Feb.10", "*.*", ["Nov.09", "dec.09", "Jan.10:Feb.10"], ["*.09", "*.10"]]
)
def test_steps_can_be_named(read, spell, steps):
    data = read(GOATS, cluster="goat", steps=steps)
    assert (spell(data), data.notes) == (PATHS, ())


def test_steps_go_by_position_without_a_header(read, spell):
    data = read(GOATS.split("\n", 1)[1], cluster="1", steps="5:8", header=False)
    assert spell(data) == PATHS


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": "week"}, "no column 'week' for steps"),
        ({"steps": "goat:Feb.10"}, "'goat' is among steps"),
        ({"steps": "*.*", "covariates": ["*.09"]}, "'Nov.09' is among steps"),
        ({"steps": "*.10", "covariates": ["sex:mass"]}, "has 3 columns"),
        ({"steps": "*.*", "end": "born"}, "leave out end="),
    ],
)
def test_steps_that_make_no_sense_are_refused(read, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(GOATS, cluster="goat", **options)


def test_of_two_channels_one_is_read_and_both_are_named(read, spell):
    data = read(FIELDS, cluster="field", wide=True)
    assert spell(data)["f1"] == "flax flax hemp"
    assert "'crop', 'rain', and only 'crop' was read" in said(data)
    assert "steps='rain'" in said(data)
    assert spell(read(FIELDS, cluster="field", steps="rain"))["f1"] == "10 30 20"


def test_channels_with_the_same_labels_stay_joined_with_a_warning(read, spell):
    data = read("id,am1,pm1,am2,pm2\nx,a,b,b,a\ny,b,a,a,a\n", cluster="id", wide=True)
    assert spell(data)["x"] == "a b b a"
    assert "'am', 'pm' were joined" in said(data)


@pytest.mark.parametrize("as_frame", [False, True])
def test_other_columns_serve_as_a_group_and_as_covariates(read, spell, as_frame):
    source = pd.read_csv(io.StringIO(GOATS)) if as_frame else GOATS
    data = read(source, cluster="goat", wide=True, group="sex", covariates=["mass", "born"])
    assert (spell(data), data.groups, data.notes) == (PATHS, ("f", "m", "f"), ())
    assert data.covariates["mass"].tolist() == [41.5] * 4 + [58.0] * 4 + [39.9] * 4


def test_a_second_channel_is_a_covariate_that_varies_by_step(read):
    text = FIELDS.replace("f2,hemp,flax", "f2,hemp,")
    data = read(text, cluster="field", steps="crop", covariates=["rain"])
    assert data.covariates["rain"].tolist() == [10, 30, 20, 15, 35]


@pytest.mark.parametrize("mark", ["\t", " ", ",", ";"])
@pytest.mark.parametrize("names", [("1", "2", "3"), ("4", "9", "11"), ("ra", "rb", "rc")])
def test_row_names_do_not_shift_the_columns(read, spell, mark, names):
    rows = [
        ("lake", "t1", "t2"),
        ("up", "eel", "cod"),
        ("low", "cod", "cod"),
        ("mid", "eel", "eel"),
    ]
    rows[1:] = [(name, *row) for name, row in zip(names, rows[1:], strict=True)]
    text = "".join(mark.join(f'"{cell}"' for cell in row) + "\n" for row in rows)
    wide = read(text, cluster="lake", wide=True)
    assert spell(wide) == {"low": "cod cod", "mid": "eel eel", "up": "eel cod"}
    assert spell(read(text, "t2", "lake")) == {"low": "cod", "mid": "eel", "up": "cod"}


def test_row_names_may_be_the_only_names(read, spell):
    data = read("t1,t2,t3\nann,a,b,a\nbob,b,b,a\n", wide=True)
    assert spell(data) == {"ann": "a b a", "bob": "b b a"}


def test_a_header_that_is_one_step_short_shifts_nothing(read, spell):
    data = read("id,t1,t2\nann,a,b,a\nbob,b,b,a\n", cluster="id", wide=True)
    assert spell(data) == {"ann": "a b a", "bob": "b b a"}
    assert "a further step" in said(data)


def test_a_decimal_comma_on_every_row_is_not_taken_for_row_names(read):
    with pytest.raises(ValueError, match="Row 2 has 4 cells"):
        read("who,label,score\nx,a,2,5\ny,b,3,25\n", "label")


def test_a_short_first_row_of_new_labels_is_data(read, spell):
    data = read("ad,promo,join\nhome,find,buy,buy,pay\nhome,buy\nfind,find,home,pay\n", wide=True)
    assert list(spell(data).values())[:2] == ["ad promo join", "home find buy buy pay"]


@pytest.mark.parametrize("header", ["who,pages", "user,pages", "id,p1,p2"])
def test_a_short_header_above_names_is_still_a_header(read, spell, header):
    data = read(f"{header}\nann,home,find,buy,buy\nbob,home,buy\ncy,find,home\n", wide=True)
    assert spell(data)["ann"] == "home find buy buy"


def test_a_first_row_of_one_cell_is_kept_if_there_is_no_header(read, spell):
    data = read("ad\nhome,buy\nhome,home\n", wide=True, header=False)
    assert spell(data) == {"1": "ad", "2": "home buy", "3": "home home"}


@pytest.mark.parametrize(
    "header",
    ["11am,12pm,1pm", "t-1,t0,t1", "0,0.5,1", "s,s.1,s.2", "23:00,00:00,01:00", "y99,y00,y01"],
)
def test_steps_with_unusual_names_all_count_in_their_order(read, spell, header):
    assert spell(read(f"id,{header}\nx,a,b,c\ny,c,c,a\n", cluster="id", wide=True))["x"] == "a b c"


def test_numbers_before_a_name_give_the_order(read, spell):
    assert spell(read("id,1_s,10_s,2_s\nx,a,c,b\n", cluster="id", wide=True))["x"] == "a b c"


def test_channels_with_numbered_names_are_told_apart_by_their_labels(read, spell):
    text = "id,Q1_1,Q1_2,Q2_1,Q2_2\nx,a,b,u,v\ny,b,b,v,u\nz,a,a,u,u\nTotal,3,3,3,3\n"
    assert "'Q1_1', 'Q1_2'" in said(read(text.rsplit("Total")[0], cluster="id", wide=True))
    assert spell(read(text, cluster="id", steps="Q2")) == {"x": "u v", "y": "v u", "z": "u u"}


def test_names_with_two_numbers_may_be_several_series(read, spell):
    text = "id,Q1_1,Q1_2,Q2_1,Q2_2\nx,a,b,b,b\ny,b,b,a,a\n"
    data = read(text, cluster="id", wide=True)
    assert spell(data)["x"] == "a b b b"
    assert "steps='Q1_*'" in said(data)
    data = read(text, cluster="id", steps="Q1_*")
    assert (spell(data)["x"], data.notes) == ("a b", ())


@pytest.mark.parametrize("names", ["2020Q1,2020Q2,2021Q1,2021Q2", "8:00,8:30,9:00,9:30"])
def test_the_two_numbers_of_a_time_are_one_series(read, names):
    data = read(f"id,{names}\nx,a,b,b,b\ny,b,b,a,a\n", cluster="id", wide=True)
    assert "Two numbers" not in said(data)
