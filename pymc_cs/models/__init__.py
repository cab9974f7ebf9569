"""Read a PyMC model, choose a method, return ArviZ data."""
