"""Drawing all the linear terms of the mean jointly, given the other parameters."""
