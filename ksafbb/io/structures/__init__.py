"""Parses structure files, one module for each format."""
