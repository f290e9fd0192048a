"""Runs one calculation from its guess to its result, and saves it."""
