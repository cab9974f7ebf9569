"""From a PyMC graph to the numbers that the engine takes."""
