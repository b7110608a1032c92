"""Compiling and linking the kernels: the loops that NumPy cannot express, in each folder's `*_loops.py`.

Importing Numba and reading its cache would cost every rank over half a second and 90 MiB. So a kernel is compiled
once, by `build` in a process of its own, and a rank only links the machine code (`library`). A kernel therefore
allocates nothing, raises nothing and checks no index. Its caller makes all arrays, which keeps them in the budget.
"""
