"""What every block is written in: animal-years, states, parameters, priors and the setup that binds them."""
