"""The chi-squared test corrected by lambda: nulls, sources of lambda, and p-values."""
