"""Stage 4, order: each observation's time, and sorting by it within clusters."""
