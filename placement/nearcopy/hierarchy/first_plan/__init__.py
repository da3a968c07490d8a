"""The paper's first plan: bottom-up over the groups, then top-down to the nodes."""
