"""The chi-squared test corrected by lambda. Start at `test.py`."""
