"""What other programs rely on, and what a slip is answered with."""

import inspect
import os
import re
import shlex
from pathlib import Path

import pytest

import rpurn_jax as rp
from rpurn_jax._cli import main
from rpurn_jax._cli.parser import build_parser

DATA = (
    "category cluster order wide categories missing reverse header no-header sheet encoding "
    "delimiter decimal date-order group steps separator missing-marks day-start stops end "
    "duration step-length header-rows where unique match-case no-match-case max-categories"
)
MODEL = (
    "pooling prior pin B0 memory-by-cluster memories formula clock reinforcement sampler chains "
    "draws save"
)
NULL = "p0 benchmark earlier condition since"
OUTPUT = "level json table"
FLAGS = {
    "analyze": f"{DATA} covariates {NULL} {MODEL} {OUTPUT} report no-check",
    "fit": f"{DATA} covariates {MODEL} {OUTPUT}",
    "test": f"{DATA} counts count {NULL} lam finite {OUTPUT}",
    "changes": f"{DATA.replace('group ', '')} {OUTPUT} report",
    "inspect": f"{DATA} covariates counts count json",
    "simulate": "alpha beta b0 B0 steps clusters out",
    "demo": f"p0 benchmark {MODEL} {OUTPUT} report no-check",
}
URN = "simulate --alpha 1 --beta .5"


@pytest.mark.parametrize("command", FLAGS)
def test_flags_are_pinned_and_examples_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    options, examples = capsys.readouterr().out.split("examples:\n")
    shown = {*re.findall(r"(?:^  |, )--([\w-]+)", options, re.MULTILINE)}
    assert shown == {"help", *FLAGS[command].split()} | (
        {"seed"} if command != "inspect" else set()
    )
    Path("fit.nc").touch()
    for example in examples.splitlines():
        assert build_parser().parse_args(shlex.split(example.split("|")[0])[1:]).command == command


def test_every_reader_option_is_a_flag():
    options = list(inspect.signature(rp.read).parameters)[1:]
    assert {name.replace("_", "-") for name in options} <= set(FLAGS["fit"].split())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("analyse data.csv", "invalid choice"),
        ("analyze absent.csv", "Cannot open 'absent.csv'"),
        ("analyze data.csv --category mood", "no column 'mood'"),
        ("analyze data.csv --formula hour", "no column 'hour'"),
        ("analyze data.csv --where step!=1", "expected COLUMN=VALUE"),
        ("analyze data.csv --where step=1 --where step=2", "names a column twice"),
        ("analyze data.csv --max-categories 1", "from 2 to 10,000"),
        ("analyze data.csv --p0 .5,.2,.1", "sums to 0.8"),
        ("analyze data.csv --p0 nan,1,0", "expected a number"),
        ("analyze data.csv --p0 absent.csv", "or a file"),
        ("analyze data.csv --p0 data.csv", "a column of probabilities"),
        ("analyze data.csv --p0 bad=.5,bad=.5", "given twice"),
        ("analyze data.csv --p0 uniform --benchmark east", "different null hypotheses"),
        ("analyze data.csv --p0 uniform --since 3", "not allowed with"),
        ("analyze data.csv --benchmark nowhere", "'nowhere'"),
        ("analyze data.csv --level 0.05", "pass 0.95"),
        ("analyze data.csv --seed -1", "whole number"),
        ("analyze data.csv --report absent/out.html", "folder does not exist"),
        ("analyze data.csv --report ./data.csv", "would overwrite the input"),
        ("analyze data.csv --table link.csv", "would overwrite the input"),
        ("analyze data.csv --p0 counts.csv --save counts.csv", "would overwrite the input"),
        ("analyze data.csv --report out --table out", "would both write"),
        ("analyze - --earlier -", "only one file"),
        ("fit data.csv --prior beta=Cauchy(0,1)", "The priors are Beta(a,b)"),
        ("fit data.csv --prior beta=Beta(8)", "expected Beta(a,b)"),
        ("fit data.csv --prior beta=Beta(8,-2)", "must be positive"),
        ("fit data.csv --prior beta=Uniform(1,0)", "low < high"),
        ("fit data.csv --prior beta=.5 --prior beta=.6", "twice"),
        ("fit data.csv --prior reinforcement=a=1,b=2", "expected a number"),
        ("fit data.csv --reinforcement reward", "no column 'reward'"),
        ("fit data.csv --memory-by-cluster=full", "expected partial or nothing"),
        ("fit data.csv --memory-by-cluster full", "unrecognized arguments: full"),
        ("fit data.csv --B0 bad=1", "the categories are"),
        ("test data.csv --lam 0", "must be positive"),
        ("test data.csv --lam absent.nc", "a saved fit that exists"),
        ("test data.csv --lam counts.csv", "not a saved fit"),
        ("test data.csv --lam alpha=1,beta=1", "needs beta < 1"),
        ("test data.csv --lam 2 --finite", "--finite needs an urn"),
        ("test counts.csv --counts", "Pass as --lam"),
        ("test counts.csv --counts --lam 2 --order t", "--order does not apply"),
        (f"{URN} --b0 1,1 --steps 1e12", "from 1 to 100,000,000"),
        (f"{URN} --b0 1,1 --steps 1e6 --clusters 1e6", "past the limit"),
        (f"{URN} --b0 1,-1 --steps 5", "b0 must be finite and at least 0"),
        (f"{URN} --b0 a=1,b=1 --B0 c=1 --steps 5", "--B0 has 'c'"),
    ],
)
def test_bad_input_gets_one_line_before_any_fit(rpurn, monkeypatch, line, cause):
    monkeypatch.setitem(vars(rp), "fit", lambda *_, **__: pytest.fail("The fit began."))
    os.link("data.csv", "link.csv")
    status, out, err = rpurn(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert sorted(os.listdir()) == ["counts.csv", "data.csv", "link.csv"]


def test_an_error_about_a_label_comes_with_the_note_that_merged_it(tmp_path, capsys):
    rows = [f"{shop},{'ab'[i % 2]}" for shop in ("East", "East", "EAST", "West") for i in range(9)]
    (path := tmp_path / "shops.csv").write_text("\n".join(["shop,sale", *rows]))
    flags = ["--category", "sale", "--cluster", "shop", "--benchmark", "EAST"]
    assert main(["test", str(path), *flags]) == 2
    note, error = capsys.readouterr().err.splitlines()
    assert note.startswith("Note:")
    assert "'EAST'" in note
    assert "lacks 'EAST'" in error
