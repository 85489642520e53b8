"""Reading files and frames: bytes, table, layout, order and labels, in that order."""
