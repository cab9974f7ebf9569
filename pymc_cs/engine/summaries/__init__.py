"""Moments, quantiles and predictions of any solution."""
