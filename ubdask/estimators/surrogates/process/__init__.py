"""A Gaussian process of the solver's predictions. Read `ProcessLearner.step` in `learner.py` first.

Each round trains the process on the solves so far, follows its posterior by tempered SMC as far as its error allows,
and looks for other modes on a rougher process. The next batch goes where the process is least sure of the posterior.
After a gross misfit, `far_rounds.py` has the solver itself look far out in the prior. Where the process takes the best
solves for noise, `leads.py` solves around them. `symmetry.py` finds unknowns that can change places.
"""
