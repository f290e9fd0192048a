"""Reads and writes files: structures, pw.x's inputs, checkpoints and cubes."""
