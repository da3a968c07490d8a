"""Gets the committed plan onto the agents, and tracks what they hold."""
