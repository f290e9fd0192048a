"""Searches for the lowest minimum by descending from further starts."""
