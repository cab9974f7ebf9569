"""The one trace of a PyMC graph: its means as affine maps, and its scales as functions of θ."""
