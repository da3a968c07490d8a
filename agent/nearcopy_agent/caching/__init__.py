"""The shell around the decisions: it tells them what has happened, and carries out what they ask.

All that lies above it reads objects through ``objects.Objects``.
"""
