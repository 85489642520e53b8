"""Measurements of speed and of statistical calibration."""
