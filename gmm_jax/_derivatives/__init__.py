"""Derivatives of the solution, and the products with the Hessian that they need."""
