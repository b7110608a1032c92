"""The Euler tour, by the paper's Algorithms 5 and 6."""
