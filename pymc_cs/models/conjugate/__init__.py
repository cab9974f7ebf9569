"""Conjugacy, read from a traced model, and the parts that it hands to the engine."""
