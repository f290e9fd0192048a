"""The discretisation: symmetry and k-points, the spheres of plane waves, the meshes and the transforms."""
