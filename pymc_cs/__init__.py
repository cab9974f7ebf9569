"""Compound-symmetric Gaussian models for PyMC, with exact posteriors."""
