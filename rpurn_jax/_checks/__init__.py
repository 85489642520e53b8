"""Whether the urn describes the data."""
