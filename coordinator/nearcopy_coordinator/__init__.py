"""The coordinator: it plans, stores plans, answers lookups and pushes each agent its share."""
