"""`solve` and its result; after a fit, standard errors and a proven bound on the error in F."""
