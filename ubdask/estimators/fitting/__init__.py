"""The search for the best θ. Read `Course.apply` in `course.py` first: it is what one finished step does.

The pilot finds the maximum of the reweighted evidence of its own draws (`reweighting.py`), and makes the plan there.
That θ has the pilot's noise and its mesh's bias. So unbiased samples, in steps that may finish in any order
(`steps.py`), confirm and correct it by a stochastic Newton method with averaging:

    sums.py  ->  newton.py  ->  ascent.py  ->  convergence.py  ->  outputs.py
    an epoch's   the Newton     where to       whether θ can       the results
    samples      point          sample next    be trusted          at that θ

`optimiser.py` applies these to one problem, and `planner.py` says when to plan and when to stop.
"""
