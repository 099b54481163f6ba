"""`impostor demo --serve`: a simulated fleet that drives through the proxy, on a live map."""
