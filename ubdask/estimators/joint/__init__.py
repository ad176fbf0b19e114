"""Integrates θ out, by a problem whose unknowns are (u, θ). Read `joint_problem` in `problem.py` first.

Standard normals give θ by its hyperprior, and then u by its prior at that θ: a non-centred parameterisation. The
evidence of that joint problem is p(y), and its posterior is p(u, θ | y). It has no θ of its own, so every method,
stopping rule and check serves it unchanged, and what is unbiased at a fixed θ is unbiased here.
"""
