"""What platforms need in order to run the app."""
