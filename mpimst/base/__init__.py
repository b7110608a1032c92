"""What every other folder may use: errors, units and options. Nothing here imports NumPy."""
