"""The spanner in few dimensions, where a k-d tree finds true nearest neighbours for less than products would cost."""
