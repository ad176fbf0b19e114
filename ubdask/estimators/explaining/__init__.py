"""What the data have taught, and what to measure next, from a run's weighted draws. Read `explain_draws` first.

This is the data-worth analysis of Dausman et al. (Ground Water 48, 2010), with the posterior's own covariances in place
of a Jacobian. No matrix grows with the square of the unknowns or of the outputs beyond a fixed size.
"""

from ubdask.estimators.explaining.explanation import explain_draws
from ubdask.estimators.explaining.sample import Accuracy

__all__ = ["Accuracy", "explain_draws"]
