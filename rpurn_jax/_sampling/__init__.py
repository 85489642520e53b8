"""Samplers for any log density with named blocks of coordinates. They know nothing of urns."""
