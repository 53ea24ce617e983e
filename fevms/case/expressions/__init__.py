"""Formulas in x, y, z, t, u and data, parsed as mathematics and never run as code."""
