"""A map of several regions: the charts that number their cells, and which cell serves a point."""
