"""One calculation from its start to its result, with its checkpoint."""
