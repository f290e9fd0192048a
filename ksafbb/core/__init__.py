"""What the plane-wave and the Gaussian solvers share."""
