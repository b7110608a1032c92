"""The MPC machine and its primitives. All data between ranks goes through here.

A distributed array is the concatenation of the ranks' local arrays, in rank order. Any of them may be empty.
Whatever takes or holds a `Machine` is collective: every rank must call it, in the same order.
"""
