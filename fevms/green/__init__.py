"""Green's operators: G = A⁻¹, and its fine-scale part G′, global or on patches."""

from fevms import stack

stack.load()
