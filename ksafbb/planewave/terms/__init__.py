"""Defines the terms of the energy, one to a file. Each gives its energy, operator, forces, stress and memory."""
