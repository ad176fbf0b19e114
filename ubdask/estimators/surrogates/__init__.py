"""Stand-ins for a slow solver, and the learners that fit them. Read `Learner` in `learning.py` first.

A learner asks for batches of solves until it has a surrogate. The pilot then runs on that, for no solve, and the
samples correct it with fresh solves. So any surrogate leaves the estimate unbiased, and a good one leaves it almost no
variance. `learners.py` lists the learners.
"""
