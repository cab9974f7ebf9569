"""The posterior of θ: the interface of every back end, and those for several parameters."""
