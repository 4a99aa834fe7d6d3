"""The unknowns and their priors."""
