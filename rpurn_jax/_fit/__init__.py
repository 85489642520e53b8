"""`fit`, and its result: the summary, the saved file and ArviZ."""
