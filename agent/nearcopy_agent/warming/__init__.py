"""`nearcopy warm`: has the payloads of packages, an image or a model present before anyone asks."""
