"""Finding, reading, checking and caching what users have."""
