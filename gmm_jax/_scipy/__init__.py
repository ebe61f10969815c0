"""SciPy's interface, for functions in plain NumPy."""
