"""The papers' simulations and the demo cohorts."""
