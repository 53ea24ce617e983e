"""Variational multiscale methods: what is computed with a projector and G′."""

from fevms import stack

stack.load()
