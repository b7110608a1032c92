"""Data frames as points. Each library's frame becomes a `Frame`, and `choice.py` has the one set of rules."""
