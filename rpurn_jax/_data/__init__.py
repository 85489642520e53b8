"""Labelled data: `Sequences`, tables of counts, and groups."""
