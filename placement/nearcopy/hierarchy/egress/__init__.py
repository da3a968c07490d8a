"""What each node sends to the others, and how a plan is changed to keep a ceiling on that."""
