"""Jasra, Law and Lu's estimator as printed, and its biased baseline. Read `PaperPlan.run` in `plan.py` first.

Their Algorithm 1 is an SMC sampler that climbs from level to level (`algorithm_1.py`). Algorithms 2 and 3 draw the
level and the number of particles at random, which removes the mesh's bias and leaves that of the largest number.
`mlsmc.py` is multilevel SMC up to a fixed level. Both have the small pilot in `groundwork.py`.
"""
