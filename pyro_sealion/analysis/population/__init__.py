"""Growth, cohorts and projections of a fitted population."""
