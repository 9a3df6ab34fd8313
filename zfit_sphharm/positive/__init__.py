"""Maximum-likelihood fits of series that are positive everywhere: the solver, its samples and the choice of order."""
