"""A problem at one θ, as the samplers see it. Read `weights.py` first."""
