"""What is being calibrated: the problem, its priors, its noise and its data files."""
