"""Minimisation under orthogonality constraints, free of physics.

The method is that of B. Jiang and Y.-H. Dai, "A framework of constraint preserving update schemes for
optimization on Stiefel manifold", called "the paper" throughout.
"""
