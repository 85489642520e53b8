"""The NumPyro model, its samplers and their results."""
