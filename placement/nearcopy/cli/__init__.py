"""The `nearcopy` executable. Commands import what is heavy only when they run."""
