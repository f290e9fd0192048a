"""Transforms orbitals between plane waves and the real-space grid."""
