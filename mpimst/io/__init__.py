"""Reading the points and writing the result folder."""
