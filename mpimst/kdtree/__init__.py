"""The spanner in few dimensions, where a k-d tree finds true nearest neighbours for less than products would cost.

boxes.py    building k-d trees
search.py   each point's nearest points in another group, on any rank
spanner.py  Borůvka's algorithm on those searches, which gives the exact tree
"""
