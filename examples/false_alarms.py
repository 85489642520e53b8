"""A placebo on real data: split 18 daily flights at random into two groups, and test them.

Only chance sets the groups apart, so a test at the 5% level should reject in 5% of splits.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import rpurn_jax as rp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="make fewer splits")
parser.add_argument("--out", default="false_alarms.png")
options = parser.parse_args()
splits, across = 100 if options.small else 200, 20

flights, rng = rp.example_data("daily_flights"), np.random.default_rng(0)
tests = [rp.chi2_test(flights, groups=rng.permutation(18) % 2) for _ in range(splits)]
pvalues = {
    "Pearson's test": [test.pearson_pvalue for test in tests],
    "The corrected test": [test.pvalue for test in tests],
}

figure, axes = plt.subplots(1, 2, figsize=(8, 2.6), layout="constrained")
row, column = np.divmod(np.arange(splits), across)
for ax, (name, values) in zip(axes, pvalues.items(), strict=True):
    alarm = np.array(values) < 0.05
    ax.scatter(column[alarm], row[alarm], 75, "#D55E00", linewidths=0, label="finds a difference")
    ax.scatter(column[~alarm], row[~alarm], 20, "0.75", linewidths=0, label="finds none")
    ax.set_title(f"{name}: {alarm.sum()} false alarms in {splits}")
    ax.set_axis_off()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
figure.savefig(options.out, dpi=110)
