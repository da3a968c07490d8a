"""The agent: it fills one cache node with its share of the plan and serves it."""
