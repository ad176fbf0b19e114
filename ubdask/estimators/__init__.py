"""The mathematics: pure functions of a problem, a plan and a seed, with no Dask and no I/O.

The default method is one pipeline. Read `pilot` in `planning/pipeline.py` first, and then `UnbiasedPlan.run`.

    learn a surrogate  ->  fit a proposal on it  ->  judge the levels  ->  size the plan  ->  samples
    surrogates/            modes/, proposals/        levels/, survey/      planning/          sampling/, smc/

`stopping/` and `fitting/` decide what a run does with its samples, and `draws/` makes posterior draws. `joint/` turns θ
into further unknowns, and `paper/` has the published algorithms as they were printed.
"""
