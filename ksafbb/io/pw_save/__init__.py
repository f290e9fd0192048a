"""Reads and writes the folder prefix.save, in which pw.x hands its results to Quantum ESPRESSO's other programs."""
