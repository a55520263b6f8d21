"""The hierarchical map: scales and shifts that follow a few coordinates, and a warp for skew."""
