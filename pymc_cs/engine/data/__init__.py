"""Rows, and their sufficient statistics."""
