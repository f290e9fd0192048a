"""Turns a file's bytes into clean text, and its words into numbers and elements."""
