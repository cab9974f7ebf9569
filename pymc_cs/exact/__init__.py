"""The mathematics, in NumPy and SciPy, in the (between, within) coordinates."""
