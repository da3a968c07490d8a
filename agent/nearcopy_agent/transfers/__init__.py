"""Moves objects in pieces, from the sources to a drive and to any number of readers.

A *transfer* is all that is going on for one object. Its *flights* each bring one run of pieces, from one
source after another. Its *assembly* says which pieces belong together, and its *shelf* keeps them on a drive.
Its *readers* each follow at their own pace, from the shelf or from a flight's *window* in memory.
"""
