"""Checks and conversions of what users pass, shared by every layer."""
