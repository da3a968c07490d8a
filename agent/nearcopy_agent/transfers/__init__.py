"""Moves objects in pieces, from the sources to the disk and to any number of readers.

A *transfer* is all that is going on for one object. Its *flights* each bring one run of pieces, from one
source after another. Its *readers* each follow at their own pace, from the disk or from a flight's memory.
"""
