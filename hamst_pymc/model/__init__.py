"""The models: their options, priors, matrices and PyMC graphs."""
