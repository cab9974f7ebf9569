"""Data frames and formulas in; posteriors and comparisons out."""
