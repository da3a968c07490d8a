"""The decisions that follow traffic, shared by replay and the live fleet. None does I/O or reads a clock.

A node uses ``routing`` and ``cache``, which are light. ``replanning`` loads the planner.
"""
