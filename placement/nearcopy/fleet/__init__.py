"""What the coordinator, the agent and the client share. Nothing here is public."""
