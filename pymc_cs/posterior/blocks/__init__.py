"""The posterior of several outcomes that share a design and their groups."""
