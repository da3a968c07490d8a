"""Studies that `nearcopy experiment` runs and draws."""
