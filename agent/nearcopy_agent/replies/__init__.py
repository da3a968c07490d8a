"""Turns an opened object into a response, for /objects and the mirrors alike, and counts the answers."""
