"""The JSON spec as typed models, and its error messages."""
