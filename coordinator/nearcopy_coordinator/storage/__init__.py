"""What the coordinator keeps, in SQLite or PostgreSQL, and which coordinator may write it."""
