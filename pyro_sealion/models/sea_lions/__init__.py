"""The published sea lion models."""
