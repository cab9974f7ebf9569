"""Scalar numerical routines, compiled by numba, and the PyTensor ops that call them.

The routines choose their own step sizes, which a tensor graph cannot do cheaply. Each returns its
value together with its gradient, so it is one node in a graph on every backend that runs it.
"""
