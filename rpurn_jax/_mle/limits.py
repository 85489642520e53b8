"""The conventions that `fit_mle` and `estimate` share."""

# What stands for an alpha with no finite estimate.
LARGEST_ALPHA = 1e8
# A boundary is as good as a point whose log-likelihood is higher by less than this.
BOUNDARY_GAIN = 1e-7
# A search has converged if a Newton step would gain less than this.
CONVERGED_GAIN = 1e-3
