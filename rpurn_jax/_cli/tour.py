"""What `rpurn demo` shows by itself: a difference that is not there, and one that is."""

import numpy as np

import rpurn_jax as rp
from rpurn_jax._chi2.result import verdict_in_words
from rpurn_jax._display import as_text
from rpurn_jax._read.bundled import EXAMPLES

_DEALS = 200
_LEVEL = 0.95


def tour() -> str:
    closing = (
        "For a whole analysis, with the urn's fit: rpurn demo seattle_rain --report rain.html",
        "For your own file: rpurn analyze --help",
    )
    return "\n\n".join(map(as_text, (*_placebo(), *_seasons(), closing)))


def _placebo() -> list[list[str]]:
    flights, rng = rp.example_data("daily_flights"), np.random.default_rng(0)
    count = len(flights.clusters)
    tests = [rp.chi2_test(flights, groups=rng.permutation(count) % 2) for _ in range(_DEALS)]
    pvalues = np.array([(x.pearson_pvalue, x.pvalue) for x in tests])
    pearson, corrected = (pvalues < 1 - _LEVEL).mean(0)
    return [
        ["1. A difference that is not there"],
        [
            f"Take a year's arrivals of {count} daily flights from New York, and deal the flights "
            "at random into two groups. Only chance sets the groups apart. Do their delays differ?",
            *_verdicts(tests[0]),
            f"Over {_DEALS} such deals, Pearson's test finds a difference in {pearson:.0%} and the "
            f"corrected test in {corrected:.0%}. A test at the 5% level should find one in 5%.",
            f"Source: {EXAMPLES['daily_flights'].credit}",
        ],
    ]


def _seasons() -> list[list[str]]:
    rain = rp.example_data("seattle_rain")
    years = rain.to_arrays()
    # Counted from the year's end, these dates do not move in a leap year.
    april, october = -275, -92
    halves = {
        "winter": np.concatenate([x for year in years for x in (year[:april], year[october:])]),
        "summer": np.concatenate([year[april:october] for year in years]),
    }
    test = rp.chi2_test(halves)
    winter, summer = (np.mean(x == rain.categories.index("wet")) for x in halves.values())
    return [
        ["2. A difference that is there"],
        [
            f"In Seattle from 2012 to 2015 it rained on {winter:.0%} of the days from October to "
            f"March, and on {summer:.0%} of those from April to September. Wet days come in runs, "
            f"so it takes {test.lam:.1f} days (lambda) to match an independent one. Do the seasons "
            "differ?",
            *_verdicts(test),
            f"Source: {EXAMPLES['seattle_rain'].credit}",
        ],
    ]


def _verdicts(test: "rp.Chi2Result") -> list[str]:
    return [
        f"  {name} {verdict_in_words(pvalue, _LEVEL)}: "
        + ("they differ." if pvalue < 1 - _LEVEL else "chance can explain it.")
        for name, pvalue in (("Pearson:  ", test.pearson_pvalue), ("Corrected:", test.pvalue))
        if pvalue is not None
    ]
