"""The Python interface. Importing it, and loading a result, need no MPI."""
