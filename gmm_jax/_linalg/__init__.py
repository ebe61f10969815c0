"""Arithmetic on vectors in blocks, and linear systems."""
