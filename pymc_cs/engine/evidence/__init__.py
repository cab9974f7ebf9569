"""The marginal likelihoods of competing hypotheses, all as logarithms."""
