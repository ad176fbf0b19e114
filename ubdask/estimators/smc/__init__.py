"""Islands: small, independent batches of weighted particles. Read `run_islands` in `islands.py` first.

An island draws from a defensive mixture (`mixture.py`, `shapes.py`) on a randomly shifted lattice (`lattice.py`), and
weighs its particles on each level asked for. That is importance sampling. If its recipe has temperatures, it is an SMC
sampler (Del Moral, Doucet and Jasra, *JRSS B* 68, 2006), with the moves of `moves.py`. The pilot fixes those beforehand
(`tempering.py`), so nothing adapts to an island's own particles, and its sums are unbiased.
"""
