"""The field's standard models."""
