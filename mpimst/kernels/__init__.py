"""The loops that NumPy cannot express, as Python that Numba compiles.

Importing Numba and reading its cache would cost every rank over half a second and 90 MiB. So the kernels are compiled
once, by `build` in a process of its own, and a rank only links the machine code (`library`). A kernel therefore
allocates nothing, raises nothing and checks no index. Its caller makes all arrays, which keeps them in the budget.
"""
