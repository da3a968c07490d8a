"""Who holds what, as integers (``entries``), and which agent knows which part of it (``coverage``).

Replay and the live fleet share both.
"""
