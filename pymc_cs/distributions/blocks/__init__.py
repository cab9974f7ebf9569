"""Block compound symmetry: the distributions for members that have several outcomes each."""
