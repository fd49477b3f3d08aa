"""Numbers by age and state."""
