"""The step methods, and the fast density and warm start that they share."""
