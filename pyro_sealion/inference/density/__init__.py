"""A bound model as a function of one vector, on a tape or in torch."""
