"""Islands: the SMC steps that every method shares, and the distributions that they start from."""
