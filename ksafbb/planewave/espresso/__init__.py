"""Converts plane-wave calculations to and from the terms of Quantum ESPRESSO's prefix.save."""
