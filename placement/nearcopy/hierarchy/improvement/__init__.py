"""Better plans and the lower bound, from a search for the price of each node's room."""
