"""The integrated model of Edwards & Roberts (2021)."""
