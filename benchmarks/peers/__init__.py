"""The solvers that we compare with, each driven to a target value of F."""
