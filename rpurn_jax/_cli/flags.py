"""The flags, in the groups that commands share."""

from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Sequence
from itertools import zip_longest

from rpurn_jax._cli import priors, values
from rpurn_jax._data.limits import MAX_CATEGORIES

MOST_STEPS = 100_000_000
MOST_ROWS = 1_000_000_000
_BY_CLUSTER = "--memory-by-cluster"


def with_bare_flags_closed(words: Sequence[str]) -> list[str]:
    """Give --memory-by-cluster an empty value, or argparse would take the file's name for one."""
    return [
        f"{word}=" if word == _BY_CLUSTER and following != "partial" else word
        for word, following in zip_longest(words, words[1:])
    ]


def add_data(
    parser: ArgumentParser, counts: bool = False, covariates: bool = True, groups: bool = True
) -> None:
    parser.add_argument(
        "file",
        type=values.input_path,
        metavar="FILE",
        help="CSV, TSV, JSON, FASTA, Parquet, Excel, Stata or SPSS, compressed or not; "
        "- for standard input",
    )
    add = parser.add_argument_group("the data").add_argument
    add("--category", metavar="COL", help="the column of categories (default: guessed)")
    add("--cluster", metavar="COL", help="the column that names each row's sequence")
    if groups:
        add(
            "--group",
            metavar="COL",
            help="the column that names each cluster's group, for a test between groups",
        )
    add("--order", metavar="COL", help="the column of numbers or dates to sort by, or several")
    add(
        "--where",
        type=values.condition,
        action="append",
        metavar="COL=A,...",
        help="read only the rows in which the column holds one of these; repeatable",
    )
    add(
        "--unique",
        type=values.items,
        metavar="COL,...",
        help="of a cluster's rows that agree in these columns, read only the first",
    )
    add("--wide", action="store_true", help="each row is a whole cluster")
    add(
        "--steps",
        type=values.items,
        metavar="COLS",
        help="the columns of a wide file's steps: names, a range t1:t12, a pattern 'w*' or a stem",
    )
    add("--separator", metavar="MARK", help="what parts the labels of a sequence in one cell")
    if counts:
        add("--counts", action="store_true", help="the file is a table of counts")
        add("--count", metavar="COL", help="its one column of counts, if it has a row for each")
    if covariates:
        add(
            "--covariates",
            type=values.items,
            metavar="COL,...",
            help="columns to keep with a saved fit, beside those that formulas use",
        )
    add("--categories", type=values.items, metavar="A,B,...", help="the labels in order")
    add(
        "--max-categories",
        type=values.whole(2, MAX_CATEGORIES),
        metavar="N",
        help="keep the N-1 commonest categories, and join the rest as one",
    )
    add(
        "--match-case",
        action=BooleanOptionalAction,
        help="whether a and A are different labels (default: only in keys such as 7Hq2Zk)",
    )
    add("--missing", choices=("drop", "refuse", "keep"), help="empty cells (default: drop)")
    add(
        "--missing-marks",
        type=values.items,
        metavar="A,B,...",
        help="what stands for a missing value, such as 'NA,*' or --missing-marks=-9,-8",
    )
    add("--reverse", action="store_true", help="the newest row comes first")
    add("--day-start", metavar="HH:MM", help="when a day begins, if the order is a clock time")

    add = parser.add_argument_group("rows that are spells").add_argument
    add("--stops", choices=("drop", "keep"), help="rows marked STOP (default: drop if they pair)")
    add("--end", metavar="COL", help="expand each spell into steps, from --order to this column")
    add("--duration", metavar="COL", help="expand each spell into steps, by this length")
    add("--step-length", metavar="X", help="of one step: a number, or such as 15min or month")

    add = parser.add_argument_group("the file's format, where it is not detected").add_argument
    add("--header", action=BooleanOptionalAction, help="whether the table starts with names")
    add("--header-rows", type=values.whole(1, 100), metavar="N", help="the first gives the names")
    add("--sheet", help="a workbook's sheet, by name or by number from 1")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", metavar="MARK", help="one character, or tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--date-order", choices=("dmy", "mdy", "my"), help="how to read 01/02/2024 or Nov-23")


def add_null(parser: ArgumentParser, own_file: bool = True) -> None:
    title = "the null (default: the groups are alike; else common, or uniform for one cluster)"
    group = parser.add_argument_group(title)
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--p0",
        type=values.p0,
        help="uniform; common; .5,.3,.2; a=.5,b=.5; or a file with a row for each cluster",
    )
    if own_file:
        add(
            "--earlier",
            type=values.input_path,
            metavar="FILE",
            help="nothing has changed since this period, which is read with the same flags",
        )
        add(
            "--condition",
            metavar="COL",
            help="the shares do not follow this column, which changes within a cluster; with "
            "--group, they follow it alike in each group",
        )
        add("--since", metavar="TIME", help="the same, for before and since this value of --order")
    group.add_argument(
        "--benchmark",
        metavar="LABEL",
        help="every cluster is like this one; or the control among groups or conditions",
    )


def add_lambda(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("lambda").add_argument
    add(
        "--lam",
        type=values.lam,
        default="spectrum",
        help="spectrum (the default), for memory of any shape; fit, for data that is an urn; "
        "clusters, from their spread; a number; a saved fit; or an urn, as "
        "alpha=0.3,beta=0.9[,b0_total=1]",
    )
    add("--finite", action="store_true", help="take an urn's lambda at the clusters' lengths")


def add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--pooling",
        choices=("partial", "complete", "none"),
        help="of the clusters' p0 (default: partial, or complete for one cluster)",
    )
    add(
        "--memories",
        type=values.whole(1, 5),
        default=1,
        metavar="N",
        help="time scales (default: 1)",
    )
    add("--formula", metavar="TEXT", help="columns that move p0, such as 'hour + C(carrier)'")
    add("--clock", action="store_true", help="the memory also fades with the time in --order")
    add(
        "--reinforcement",
        metavar="TEXT",
        help="columns that move the alpha of their own row, such as 'I(reward > 0)'",
    )
    add(
        "--prior",
        type=priors.parse,
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help="for alpha, beta, b0, p0, concentration, coefficient, half_life (in days, for dates), "
        "reinforcement (log factors), alpha_spread or beta_spread, and repeatable: "
        "a value to fix, or " + priors.SPELLINGS,
    )
    add("--pin", type=values.pairs, metavar="NAME=X", help="the scale: b0_total=1 or alpha=X")
    add("--B0", type=values.start, help="the start: weights such as 4,0,1, or long-run")
    add(
        _BY_CLUSTER,
        type=values.memory_by_cluster,
        nargs="?",
        const=True,
        default=False,
        metavar="partial",
        help="alone, an alpha and a beta for each cluster; with partial, drawn around common ones",
    )
    add(
        "--sampler",
        choices=("auto", "laplace", "gibbs", "nuts"),
        default="auto",
        help="auto takes gibbs for many categories, and else tries laplace (default: auto)",
    )
    add(
        "--chains",
        type=values.whole(1, 256),
        default=4,
        metavar="N",
        help="independent runs (default: 4)",
    )
    add("--draws", type=values.whole(8, 100_000), metavar="N", help="per chain (default: 1000)")


def add_output(
    parser: ArgumentParser, table: str, save: bool = False, report: bool = False
) -> None:
    add_seed(parser)
    parser.add_argument(
        "--level",
        type=values.level,
        default=0.95,
        help="the coverage of intervals; tests reject below 1 - LEVEL (default: 0.95)",
    )
    add = parser.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the text")
    add("--table", type=values.output_path, metavar="OUT.csv", help=f"write a row for {table}")
    if save:
        add("--save", type=values.output_path, metavar="OUT.nc", help="write the fit")
    if report:
        add("--report", type=values.output_path, metavar="OUT.html", help="write a page with plots")
    if save and report:
        add("--no-check", action="store_true", help="do not check that the urn fits the data")


def add_simulation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the urn").add_argument
    add("--alpha", type=values.number, required=True, help="the balls added for each draw")
    add("--beta", type=values.number, required=True, help="the factor that rescales them")
    add("--b0", type=values.weights, required=True, help="the permanent balls: 5,3,2 or a=5,b=3")
    add("--B0", type=values.weights, help="the rescaled balls at the start (default: none)")

    add = parser.add_argument_group("the output").add_argument
    add("--steps", type=values.whole(1, MOST_STEPS), required=True, metavar="N", help="per cluster")
    add(
        "--clusters",
        type=values.whole(1, MOST_ROWS),
        default=1,
        metavar="L",
        help="independent sequences (default: 1)",
    )
    add(
        "--out",
        type=values.output_path,
        metavar="OUT.csv",
        help="compressed if it ends in .gz (default: standard output)",
    )
    add_seed(parser)


def add_seed(parser: ArgumentParser) -> None:
    seed = values.whole(0, 2**32 - 1)
    parser.add_argument(
        "--seed",
        type=seed,
        default=0,
        metavar="N",
        help="the same seed gives the same result (default: 0)",
    )
