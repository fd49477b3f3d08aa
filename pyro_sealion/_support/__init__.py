"""Small helpers that every layer may use. None of them knows about animals or models."""
