"""The parts of `converge`: the values that each series takes, and the test that ends it."""
