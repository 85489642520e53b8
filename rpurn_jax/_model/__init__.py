"""The Bayesian model: its parameters, priors and log density. It does not sample."""
