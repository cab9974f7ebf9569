"""A frame and a formula to numbers, one way: parse, type each column, build the design."""
