"""From draws to the ArviZ data that ``pm.sample`` would return."""
