"""The posterior of a new solver's outputs, from a run's draws and a few solves. Read `assemble` in `assembly.py` first.

The draws stand in a random order (`population.py`), and each level solves the first so many: fewer on finer levels, as
in multilevel Monte Carlo (Giles, 2015). A surrogate of the coarsest level, and one of each step above it, is a control
variate over all the draws. None predicts a draw that it was fitted to (`cross_fit.py`), so a poor one costs variance
and brings no bias. `extrapolation.py` goes from the finest level solved to the limit, `estimate.py` gives each number
its error, and `ladder.py` says what to solve next.
"""
