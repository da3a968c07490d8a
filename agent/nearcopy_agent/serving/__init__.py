"""Answers clients and peers."""
