"""Runs a Case with the library: its mesh, forms and fine space, and the summary of the result."""

from fevms import stack

stack.load()
