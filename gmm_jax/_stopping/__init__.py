"""When to stop: the progress of the search, and the convergence check."""
