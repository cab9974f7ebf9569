"""Posteriors: in closed form, or through an integral."""
