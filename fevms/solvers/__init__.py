"""Solvers for the two scales: iterations on G′, Newton's method, continuation and plain Galerkin."""

from fevms import stack

stack.load()
