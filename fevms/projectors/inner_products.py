"""Moved to spaces.py."""

from fevms.projectors.spaces import coarse_space as coarse_space
