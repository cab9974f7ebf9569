"""The likelihood of the variances, with the coefficients integrated out."""
