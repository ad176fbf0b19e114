"""Problems with hundreds to thousands of unknowns. Each seed draws a new truth from the prior, and new data."""

from benchmarks.problems.many_unknowns.case import Case, Exact
from benchmarks.problems.many_unknowns.few_forms import far_from_linear, two_modes
from benchmarks.problems.many_unknowns.kernels import linear
from benchmarks.problems.many_unknowns.models import catchment, column, rays

KINDS = {"column": column, "catchment": catchment, "rays": rays}

__all__ = ["KINDS", "Case", "Exact", "catchment", "column", "far_from_linear", "linear", "rays", "two_modes"]
