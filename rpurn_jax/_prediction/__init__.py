"""What a fit predicts: the filtered psi, forecasts and replicated data."""
