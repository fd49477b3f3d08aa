"""From raw cells to checked tables."""
