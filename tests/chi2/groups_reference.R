# Prints the reference values of test_groups.py: Rscript groups_reference.R
suppressMessages({library(survey); library(clubSandwich)})
options(digits = 10)
counts <- matrix(c(
  12, 5, 3,   40, 31, 9,   150, 60, 45,   7, 1, 2,   61, 50, 22,   33, 8, 12,
  9, 14, 7,   70, 88, 61,   5, 2, 6,   21, 40, 12,   48, 39, 40,   16, 9, 3,   30, 41, 35,
  18, 6, 9,   55, 47, 20,   11, 15, 4,   90, 52, 63,   6, 7, 2
), ncol = 3, byrow = TRUE)
arm <- rep(c("a", "b", "c"), c(6, 7, 5))
cells <- expand.grid(cluster = seq_len(nrow(counts)), y = 1:3)
rows <- cells[rep(seq_len(nrow(cells)), counts), ]
rows$arm <- factor(arm[rows$cluster])

for (y in 1:3) {
  model <- lm(rows$y == y ~ 0 + arm, transform(rows, y = NULL))
  print(as.data.frame(coef_test(model, "CR2", cluster = rows$cluster))[c("beta", "SE", "df_Satt")])
  pairs <- linear_contrast(model, "CR2", constrain_pairwise(1:3), cluster = rows$cluster)
  print(as.data.frame(pairs)[c("Est", "SE", "df", "CI_L", "CI_U")])
}
two <- droplevels(rows[rows$arm != "c", ])
print(unlist(Wald_test(lm(y == 1 ~ arm, two), constrain_zero(2), "CR2", cluster = two$cluster)[-1]))

# svychisq has no correction for leverage, so it is compared on many clusters.
cluster <- 1:1000
many <- cbind(5 + (cluster * 7) %% 11 + (cluster %% 10 == 0), 2 + (cluster * 5) %% 13, 1 + (cluster * 3) %% 7)
many <- many + outer(cluster %% 2 == 0 & cluster %% 3 == 0, c(1, 0, 0))
cells <- expand.grid(cluster = cluster, y = 1:3)
rows <- transform(cells[rep(seq_len(nrow(cells)), many), ], arm = cluster %% 2, one = 1)
design <- svydesign(~cluster, weights = ~one, data = rows)
print(unlist(svychisq(~ arm + y, design)[c("statistic", "parameter", "p.value")]))
print(unlist(svychisq(~ arm + y, design, statistic = "Chisq")[c("statistic", "p.value")]))
print(sapply(c("survey", "clubSandwich"), function(x) format(packageVersion(x))))
