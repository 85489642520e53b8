"""The commands and their help."""

import argparse
import textwrap
from typing import Any, NoReturn

from rpurn_jax._cli import flags
from rpurn_jax._cli.terminal import show
from rpurn_jax._read.bundled import EXAMPLES
from rpurn_jax._version import __version__

_COLUMNS = "--category sentiment --cluster airline --order time"
_COMMANDS = {
    "analyze": (
        "test the frequencies, fit the urn and check it",
        f"tweets.csv {_COLUMNS}",
        f"tweets.csv {_COLUMNS} --report out.html",
        "rolls.csv --category face --p0 uniform --json",
    ),
    "fit": (
        "estimate the urn's parameters",
        f"tweets.csv {_COLUMNS} --save fit.nc",
        "rolls.csv --category face --prior 'beta=Beta(8,2)' --prior alpha=0.5",
        "flights.csv --category delay --memories 2 --formula 'hour + C(carrier)'",
        f"tweets.csv {_COLUMNS} --clock",
        "bandit.csv --category arm --cluster game --reinforcement 'I(reward > 0)'",
        "choices.csv --category deck --cluster person --memory-by-cluster partial",
    ),
    "test": (
        "test the frequencies, with any source of lambda",
        f"tweets.csv {_COLUMNS} --benchmark Delta",
        f"tweets.csv {_COLUMNS} --lam fit.nc",
        "visits.csv --category page --cluster user --group arm",
        "visits.csv --category page --cluster user --order day --since 2024-03-01",
        "totals.csv --counts --p0 yes=.6,no=.4 --lam 3",
        "totals.csv --counts --lam alpha=0.3,beta=0.9 --finite",
    ),
    "changes": (
        "find whether and when the frequencies changed",
        "games.csv --category result --order date",
        f"tweets.csv {_COLUMNS} --report out.html",
    ),
    "inspect": (
        "show how a file will be read",
        f"tweets.csv {_COLUMNS}",
        "careers.dta --cluster id --steps a15:a30 --missing-marks '*'",
    ),
    "simulate": (
        "draw from an urn, as CSV",
        "--alpha 0.3 --beta 0.9 --b0 .5,.3,.2 --steps 1000 --clusters 8 --out urn.csv",
        "--alpha 1 --beta 0.5 --b0 wet=.4,dry=.6 --steps 365 | rpurn analyze -",
    ),
    "demo": (
        "see why the correction matters; with any argument, analyse bundled data",
        "",
        "seattle_rain --p0 uniform",
        "daily_flights --report flights.html",
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: list[str], **settings: Any) -> None:
        super().__init__(
            epilog="examples:\n" + textwrap.indent("\n".join(examples), "  "),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation would stop working when a flag is added.
            allow_abbrev=False,
            **settings,
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(args and flags.with_bare_flags_closed(args), namespace)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See '{self.prog} --help'.")

    def print_help(self, file: Any = None) -> None:
        show(self.format_help().rstrip(), file)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        ["rpurn demo", f"rpurn analyze tweets.csv {_COLUMNS}", "rpurn analyze --help"],
        prog="rpurn",
        description="A chi-squared test for categories that tend to repeat, by the Rescaled Pólya "
        "urn.",
    )
    parser.add_argument("--version", action="version", version=f"rpurn {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )

    def command(name: str, usage: str) -> argparse.ArgumentParser:
        summary, *examples = _COMMANDS[name]
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"%(prog)s {usage} [options]",
            examples=[f"rpurn {name} {example}".rstrip() for example in examples],
        )

    analyze = command("analyze", "FILE")
    flags.add_data(analyze)
    flags.add_null(analyze)
    flags.add_model(analyze)
    flags.add_output(analyze, "each cluster", save=True, report=True)

    fit = command("fit", "FILE")
    flags.add_data(fit)
    flags.add_model(fit)
    flags.add_output(fit, "each parameter, the clusters' own too", save=True)

    test = command("test", "FILE")
    flags.add_data(test, counts=True, covariates=False)
    flags.add_null(test)
    flags.add_lambda(test)
    flags.add_output(test, "each cluster")

    changes = command("changes", "FILE")
    flags.add_data(changes, covariates=False, groups=False)
    flags.add_output(changes, "each change", report=True)

    inspect = command("inspect", "FILE")
    flags.add_data(inspect, counts=True)
    inspect.add_argument("--json", action="store_true", help="print one JSON object")

    flags.add_simulation(command("simulate", "--alpha ALPHA --beta BETA --b0 B0 --steps N"))

    demo = command("demo", "[NAME]")
    demo.add_argument(
        "name",
        nargs="?",
        choices=EXAMPLES,
        default="seattle_rain",
        metavar="NAME",
        help=f"{' or '.join(EXAMPLES)} (default: %(default)s)",
    )
    demo.set_defaults(earlier=None, condition=None, since=None)
    flags.add_null(demo, own_file=False)
    flags.add_model(demo)
    flags.add_output(demo, "each cluster", save=True, report=True)
    return parser
