"""Fits the distribution that islands start from. Read `shape` in `adaptation.py` first.

This is adaptive mixture importance sampling (Cappé et al., *Statistics and Computing* 18, 2008). It begins with a
Gaussian at each mode, and refits, bends and adds components until wider draws find no mass that the mixture lacks.
`sloppy.py`, `rao_blackwell.py` and `annealing.py` take over where that fails.

Each stage is a function from `Findings` to `Findings`. It says how it ended, and `planning/stages.py` what follows.
"""
