"""Data beside the histories."""
