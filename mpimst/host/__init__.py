"""This process and its node: starting MPI, memory limits, files, and compiling and linking the kernels."""
