"""Compiling and linking the kernels: the loops that NumPy cannot express, in each folder's `*_loops.py`.

Importing Numba and reading its cache would cost every rank over half a second and 90 MiB. So a kernel is compiled
once, by `build` in a process of its own, and a rank only links the machine code (`library`). A kernel therefore
allocates nothing, raises nothing and checks no index. Its caller makes all arrays, which keeps them in the budget.

In every rank:
    declare     `@kernel`, `@helper` and the types of their arguments
    vectors     operations on 16 numbers at once, for kernels to call
    library     finds a kernel's machine code and links it; starts the builder at a miss
    cache       the files of machine code
    sources     the digest that says when such a file is out of date
In the builder:
    build       its main program
    entries     wraps a kernel in a C function, for Numba to translate
    intrinsics  `vectors` in LLVM's instructions, with `products` and `lookups`
    objects     makes an object file of Numba's translation
    patches     speeds Numba up through its private interface, on the versions where that was tested
"""
