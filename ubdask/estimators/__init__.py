"""The mathematics: pure functions of a problem, a plan and a seed, with no Dask and no I/O.

The default method is one pipeline. Read `pilot` in `planning/pipeline.py` first, and then `UnbiasedPlan.run`.

    learn a surrogate  ->  fit a proposal on it  ->  judge the levels  ->  size the plan  ->  samples
    surrogates/            modes/, proposals/        levels/, survey/      planning/          sampling/, smc/

`stopping/` and `fitting/` decide what a run does with its samples, and `draws/` makes posterior draws. `joint/` turns θ
into further unknowns, and `paper/` has the published algorithms as they were printed.

Some jobs have one home, with a surrogate and without:

    whether levels converge, and the law of L    `judge` in levels/convergence.py
    sizing the plan                              planning/sizing.py, and then planning/picks.py for a surrogate
    each mesh's error                            `measure_meshes` in levels/fixed_meshes.py
    the next temperature                         `temperatures_for` in smc/tempering.py
    the debiasing tree                           sampling/debias.py
    weighing failed solves                       failures/, with one `verdict`
    the error bar's allowances                   one class each in sampling/allowances.py
"""
