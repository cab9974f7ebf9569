"""Given θ: the marginal likelihood, and the normal for the coefficients and the effects."""
