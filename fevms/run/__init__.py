"""Runs a Case: one `Run` on a fine space, which observers turn into a summary, files and pictures."""

from fevms import stack

stack.load()
