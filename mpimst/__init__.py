"""Minimum spanning tree, Euler tour and travelling-salesman tour of high-dimensional points, over MPI.

The public surface is the command line, the result folder and the names in `__all__`. Every submodule is internal.
"""

# Nothing here may import NumPy: the command line has to set the BLAS threads first.
__version__ = "0.1.0"
__all__ = ["__version__"]
