"""Distributed linear algebra for forms: cell-by-cell matrices, their elimination, and PETSc solvers.

Vectors are NumPy arrays of shape (owned unknowns, columns) on each rank.
"""

from fevms import stack

stack.load()
