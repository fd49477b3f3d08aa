"""What every block is written in: animal-years, states, parameters, priors and the binder."""
