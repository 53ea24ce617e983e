"""Time integration: the schemes, the steppers, the loop that drives them, and checkpoints."""

from fevms import stack

stack.load()
