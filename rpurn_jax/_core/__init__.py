"""Arrays in, arrays out: the urn, its samplers and its likelihood."""
