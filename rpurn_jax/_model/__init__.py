"""The Bayesian model: its parameters, priors and covariates. It knows nothing of sampling."""
