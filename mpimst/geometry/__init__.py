"""The points, their distances, and the quadtree over their sketch."""
