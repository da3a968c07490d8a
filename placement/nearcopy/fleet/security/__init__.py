"""Credentials: who may call, and how they are issued."""
