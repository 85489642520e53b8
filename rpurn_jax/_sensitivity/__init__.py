"""Gradients of simulated expectations with respect to the urn."""
