"""Formulas in x, y, z, parsed as mathematics and never run as code."""
