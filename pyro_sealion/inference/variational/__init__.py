"""Variational inference: a guide, and short Hamiltonian chains that mend its draws."""
