"""What makes a new version: operators, lost nodes and live traffic."""
