"""Projectors onto the coarse space, each given by functionals B whose common kernel is the fine scales."""

from fevms import stack

stack.load()
