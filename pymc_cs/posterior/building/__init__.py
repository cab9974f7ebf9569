"""The PyMC model that has a given posterior. Only this part of the folder imports PyMC."""
