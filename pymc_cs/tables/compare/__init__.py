"""Comparisons of hypotheses by their exact evidence: data in, a small table out."""
