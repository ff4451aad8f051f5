"""Mathematics on arrays: parameters, moments, estimators, simulation, correlations."""
