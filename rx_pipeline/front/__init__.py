"""Front ends, which turn whatever arrives into soundings."""
