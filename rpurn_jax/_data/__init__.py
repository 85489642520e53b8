"""Labelled sequences, and reading them from files and frames."""
