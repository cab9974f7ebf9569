"""The mixed model, its solver and its posteriors, in NumPy and SciPy."""
