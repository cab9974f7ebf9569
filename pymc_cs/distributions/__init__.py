"""The PyMC distributions, and the tensor algebra under them."""
