"""What can be worked out for one object alone: its tree of demand, and its best copies."""
