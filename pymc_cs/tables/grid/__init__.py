"""The reference grid of a fit: the covariates at which marginal means are taken."""
