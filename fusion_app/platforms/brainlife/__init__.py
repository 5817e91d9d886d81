"""fusion-app as a brainlife App."""
