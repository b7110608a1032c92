"""What makes layers of clusters into topics that a person can read: central rows, words, and a place on a map."""
