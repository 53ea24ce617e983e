"""The localized closure: G′ on patches of coarse cells, the coarse problem that it gives, and τ."""

from fevms import stack

stack.load()
