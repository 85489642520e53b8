"""What a cell holds: text, a number, a date or a time. Every stage may use these."""
