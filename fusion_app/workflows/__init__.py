"""One function for each model and level."""
