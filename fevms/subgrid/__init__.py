"""The exact subgrid term of a state, and the comparison of models with it."""

from fevms import stack

stack.load()
