"""Describes what is calculated, apart from how it is discretised."""
