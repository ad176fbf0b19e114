"""The mathematics: pure functions of a problem, a plan and a seed, with no Dask and no I/O."""
