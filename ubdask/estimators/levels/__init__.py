"""What the steps between a solver's levels say of its limit. Read `judge` in `convergence.py` first.

The steps that have been solved give the rates of multilevel Monte Carlo (Giles, *Operations Research* 56, 2008), and
so the law of L. Richardson extrapolation guesses at the steps beyond, and what it has missed so far says how far that
can be trusted. `discrepancy.py` corrects each level by those guesses, and `mesh_errors.py` says how far off an answer
on a fixed mesh would have been.
"""
