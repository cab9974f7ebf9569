"""Densities on a line or a grid. Nothing here knows of variances."""
