"""Coefficients from data on a grid."""
