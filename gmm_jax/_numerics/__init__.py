"""Pytree arithmetic, small linear systems, traced programs, and what depends on the back end."""
