"""The method of multipliers for `f(x) + psi(x) + phi(c(x))`, as a layer around the iteration."""
