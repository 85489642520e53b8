"""Rows that are not one observation each: alternatives, counts, copies, and stages of a spell."""

import numpy as np
import pandas as pd
import pytest

TEAS = ["oolong", "rooibos", "sencha"]
CHOICES = {"p": "oolong oolong sencha rooibos", "q": "sencha sencha sencha oolong"}


def baskets(flag="took", yes=1, no=0):
    rows = [
        (who, basket, tea, yes if tea == choice else no, choice, 200 + 37 * len(tea) - basket)
        for who, choices in CHOICES.items()
        for basket, choice in enumerate(choices.split())
        for tea in TEAS
    ]
    return pd.DataFrame(rows, columns=["who", "basket", "tea", flag, "pick", "pence"])


@pytest.mark.parametrize(("yes", "no"), [(1, 0), (True, False), ("Yes", "No"), ("x", "")])
@pytest.mark.parametrize(
    "rearrange",
    [
        lambda x: x,
        lambda x: x.sort_values("tea", kind="stable"),
        lambda x: x.drop(index=[1, 7, 13]),
    ],
    ids=["by set", "by alternative", "some not offered"],
)
def test_a_row_for_each_alternative(read, spell, yes, no, rearrange):
    text = rearrange(baskets("took", yes, no).drop(columns="pick")).to_csv(index=False)
    for order in (None, "basket"):
        assert f"where={{'took': '{yes}'}}" in read(text, "tea", "who", order).notes[0]
    data = read(text, "tea", "who", "basket", where={"took": yes})
    assert spell(data) == CHOICES
    assert data.notes == (f"Read only the 8 rows in which 'took' is '{yes}'.",)


def test_alternatives_with_no_column_of_sets(read):
    assert "--where took=1" in read(baskets()[["who", "tea", "took"]], "tea", "who").notes[0]


@pytest.mark.parametrize("category", ["tea", "pick"])
def test_a_choice_that_is_repeated_on_each_alternative(read, spell, category):
    frame = baskets().drop(columns="took")
    note = read(frame, category, "who").notes[0]
    assert "unique='basket'" in note
    assert ("category='pick'" in note) == (category == "tea")
    assert spell(read(frame, "pick", "who", unique="basket")) == CHOICES


def test_flags_and_counts_that_describe_an_observation_get_no_note(read):
    rng = np.random.default_rng(0)
    for size in (30, 100, 1000):
        frame = pd.DataFrame({"who": np.arange(size) // 10, "trial": np.arange(size) % 10})
        frame["tea"], frame["correct"] = rng.choice(TEAS, size), rng.integers(2, size=size)
        frame["word_count"], frame["id"] = rng.integers(90, size=size), frame["who"]
        frame["target"] = rng.choice(TEAS, size)
        for order in (None, "trial"):
            assert read(frame.to_csv(index=False), "tea", "who", order).notes == ()


TOTALS = [("u1", "buy", 4), ("u1", "look", 24), ("u2", "buy", 37), ("u2", "look", 3)]
TOTALS += [("u3", "buy", 9), ("u3", "look", 1)]


@pytest.mark.parametrize("name", ["eventCount", "n_clicks", "Total events", "qty", "sessions"])
def test_a_column_of_counts_under_any_name(read, name):
    frame = pd.DataFrame(TOTALS, columns=["user", "action", name])
    assert f"duration={name!r}" in read(frame.to_csv(index=False), "action", "user").notes[0]
    counts = read(frame, "action", "user", duration=name).counts
    assert counts.tolist() == [[4, 24], [37, 3], [9, 1]]


@pytest.mark.parametrize("order", [None, "day"])
def test_counts_for_each_day(read, order):
    rows = [(day, *row) for day in (1, 2) for row in TOTALS]
    frame = pd.DataFrame(rows, columns=["day", "user", "action", "num_hits"])
    assert "whatever its 'num_hits'" in read(frame, "action", "user", order).notes[0]


def events():
    steps = np.arange(300)
    kinds = np.random.default_rng(1).choice(["open", "play", "stop"], 300)
    return pd.DataFrame({"device": steps % 2, "sent": 7 * steps, "key": 1000 - steps, "x": kinds})


@pytest.mark.parametrize("order", [None, "sent"])
@pytest.mark.parametrize("again", [slice(290, 295), slice(1), slice(300)], ids=str)
def test_copies_are_noted_and_can_be_left_out(read, spell, order, again):
    once = events()
    twice = pd.concat([once, once[again]]).to_csv(index=False)
    (note,) = (x for x in read(twice, "x", "device", order).notes if "duplicate" in x)
    assert note.startswith(f"{len(once[again])} row")
    assert f"unique={'key' if order else 'sent'!r}" in note
    assert spell(read(twice, "x", "device", order, unique="key")) == spell(
        read(once, "x", "device")
    )


def test_an_event_sent_again_at_another_time(read):
    once = events().rename(columns={"key": "messageId"})
    twice = pd.concat([once, once[:3].assign(sent=[5000, 5001, 5002])])
    assert "unique='messageId'" in read(twice, "x", "device", "sent").notes[0]
    assert read(twice, "x", "device", "sent", unique="messageId").codes.size == 300


def test_equal_rows_that_chance_brings_are_not_copies(read):
    frame = events().drop(columns="key").assign(sent=np.arange(300) // 8)
    assert not any("duplicate" in note for note in read(frame, "x", "device", "sent").notes)


def test_unique_holds_within_a_cluster_and_spares_empty_cells(read, spell):
    text = "who,n,x\np,1,a\np,1,b\nq,1,c\nq,,d\nq,,e\n"
    assert spell(read(text, "x", "who", unique="n")) == {"p": "a", "q": "c d e"}
    assert spell(read(text, "x", "who", unique=["n", "x"]))["p"] == "a b"


REPAIR = ["logged,complete", "test,start", "test,complete", "mend,start", "mend,complete"]
REPAIR += ["test,complete", "sent,complete"]


@pytest.mark.parametrize("stops", [None, "drop"])
@pytest.mark.parametrize("direction", [1, -1])
def test_an_activity_with_no_start_counts_once(read, spell, stops, direction):
    rows = [f"{who},{time},{row}\n" for who in "st" for time, row in enumerate(REPAIR)]
    text = "ticket,time,activity,stage\n" + "".join(rows[::direction])
    data = read(text, "activity", "ticket", "time", stops=stops)
    assert spell(data) == dict.fromkeys("st", "logged test mend test sent")
    assert "Left out 4 rows in which 'stage' is 'complete'" in data.notes[0]


def test_further_stages_of_an_activity_are_noted(read, spell):
    rows = [f"{x},{stage}\n" for x in "aba" for stage in ("schedule", "start", "complete")]
    text = "activity,stage\n" + "".join(rows)
    assert "where={'stage': 'complete'}" in read(text, "activity").notes[1]
    assert spell(read(text, "activity", where={"stage": "complete"})) == {"all": "a b a"}


def test_tasks_that_have_a_status_are_not_spells(read):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"who": np.arange(200) // 4, "x": rng.choice([*"abcdefgh"], 200)})
    frame["status"] = rng.choice(["started", "completed"], 200)
    data = read(frame, "x", "who")
    assert (data.codes.size, data.notes) == (200, ())


SHOPS = "shop,year,open,x\nN,2023.0,TRUE,a\nn,2024,TRUE,b\nS,2024,FALSE,c\nW,,TRUE,d\n"


@pytest.mark.parametrize(
    ("where", "labels"),
    [
        ({"shop": "n"}, "a b"),
        ({"Shop": ["S", "W"]}, "c d"),
        ({"year": 2023}, "a"),
        ({"year": None}, "d"),
        ({"year": 2024, "open": True}, "b"),
        ({"open": 0}, "c"),
        ({"x": ["a", "d"]}, "a d"),
    ],
)
def test_where(read, spell, where, labels):
    assert spell(read(SHOPS, "x", where=where)) == {"all": labels}


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"shop": "E"}, "No row has 'E' in 'shop'.*It holds 'N', 'n', 'S', 'W'"),
        ({"town": "N"}, "no column 'town' for where"),
        ({"shop": "S", "open": True}, "no observations"),
        ("shop == 'N'", "must map columns to values"),
    ],
)
def test_where_that_selects_nothing(read, where, message):
    with pytest.raises(ValueError, match=message):
        read(SHOPS, "x", where=where)


def test_where_in_wide_tables_and_counts(read, read_counts, spell):
    text = "id,site,t1,t2\np,n,a,b\nq,s,b,b\nr,n,b,a\n"
    assert spell(read(text, cluster="id", wide=True, where={"site": "n"})) == {
        "p": "a b",
        "r": "b a",
    }
    table = read_counts("shop,year,yes,no\nn,1,3,4\nn,2,5,6\ns,2,7,8\n", where={"year": 2})
    assert table.to_numpy().tolist() == [[5, 6], [7, 8]]
