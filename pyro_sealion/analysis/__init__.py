"""Checks, model choice and population analyses, each a function of a fit."""
