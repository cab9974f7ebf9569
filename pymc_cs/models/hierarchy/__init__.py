"""Any model that is normal and linear, given a few parameters that may have any prior."""
