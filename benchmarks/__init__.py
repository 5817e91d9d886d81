"""Speed, memory and long validations. `make benchmark` runs them all."""
