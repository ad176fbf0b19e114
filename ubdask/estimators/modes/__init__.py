"""Finds the posterior's modes, on a solver or on a surrogate. Read `climb` in `multistart.py` first.

A climb is Levenberg-Marquardt on the log posterior, whose Gauss-Newton model around a point is a `Local`. Climbs from
many points of the prior give `Modes`, each with Laplace's guess at its mass. Where one unknown causes thousands of
them, `profiles.py` searches its profile likelihood on a grid instead. Where the best of them misses the data grossly,
`far_out.py` looks beyond the prior's bulk.
"""
