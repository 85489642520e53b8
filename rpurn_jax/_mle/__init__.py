"""Maximum likelihood: `fit_mle` for labelled data, and `estimate` for arrays under `vmap`."""
