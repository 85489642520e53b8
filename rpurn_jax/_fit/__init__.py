"""`fit`, the densities that it samples, and its result: the summary, the saved file and ArviZ."""
