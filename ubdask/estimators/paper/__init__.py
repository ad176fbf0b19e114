"""The paper's Algorithms 1 to 3 as printed, and its biased multilevel SMC baseline."""
