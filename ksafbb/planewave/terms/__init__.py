"""The terms of the energy, one to a file. Each gives its energy, its operator, its forces and its stress."""
