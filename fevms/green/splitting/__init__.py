"""Solves a large flow's linear problem with no matrix of the whole, by iterating on pressure corrections."""
