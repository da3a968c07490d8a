"""The messages between agents, the coordinator and clients, and the directory that they build."""
