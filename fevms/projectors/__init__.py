"""Projectors onto the coarse space, each given by functionals B whose common null space is the fine scales.

The registry of named projectors loads without DOLFINx, so that a case file can be checked at once.
"""
