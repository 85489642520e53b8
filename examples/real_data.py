"""Real data from file to verdict: is a day in Seattle as likely to be wet as dry?"""

import argparse

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="take fewer posterior draws")
parser.add_argument("--out", default="real_data.png")
options = parser.parse_args()

# NOAA's daily observations for 2012 to 2015. Any file with a row for each observation will do.
data = rp.read(rp.example_file("seattle_rain"), category="weather", cluster="year", order="date")

# Partial pooling lets the years differ, so that their differences are not taken for memory.
fit = rp.fit(data, pooling="partial", num_draws=500 if options.small else 1000)
print(fit.summary(by_cluster=False), end="\n\n")

# Pearson's test rejects. But wet days come in spells, and the corrected test does not.
print(rp.chi2_test(data, p0={"wet": 0.5, "dry": 0.5}, lam=fit), end="\n\n")

# The urn forgets within weeks, so the seasons show as kappa outside its band at long lags.
print(rp.check(fit))

rp.plot.psi(fit, "2014").savefig(options.out, dpi=110)
