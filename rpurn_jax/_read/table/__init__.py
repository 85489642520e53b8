"""Stage 2, table: from bytes, or from data in memory, to rows and columns of cells."""
