"""Statistics that the models share."""
