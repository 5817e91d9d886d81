"""File names, atomic writers and provenance."""
