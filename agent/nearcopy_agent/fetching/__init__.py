"""Gets bytes from peers and from the origin."""
