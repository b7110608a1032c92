"""This process and its computer: starting MPI, cores, memory limits, files, and compiling and linking the kernels."""
