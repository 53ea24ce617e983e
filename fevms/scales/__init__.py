"""Two nested scales: a fine mesh and space built from the user's coarse ones, and the maps between them."""

from fevms import stack

stack.load()
