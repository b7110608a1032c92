"""The travelling-salesman tour."""
