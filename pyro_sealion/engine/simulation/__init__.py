"""New data from a model's own declaration."""
