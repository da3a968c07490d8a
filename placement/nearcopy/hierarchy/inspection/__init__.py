"""Checks and explains a finished plan."""
