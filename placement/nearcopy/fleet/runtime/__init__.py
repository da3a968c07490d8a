"""What both daemons need in order to run: flags, channels, logs and signals."""
