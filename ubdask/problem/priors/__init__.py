"""Priors, each a map from standard normals `z` to the unknowns `u`.

The sampler works on `z`, so one kind of move serves every prior. Arrays here have one row per unknown and
one column per particle, which keeps NumPy's inner loops long.
"""

from ubdask.problem.priors.base import (
    Blocks,
    CorrelatedNormal,
    Normal,
    Prior,
    PriorFamily,
    Uniform,
    blocks_of,
    cautions_of,
)
from ubdask.problem.priors.conversion import MAX_UNKNOWNS, as_prior, check_size, is_continuous, is_list, names_read
from ubdask.problem.priors.ensemble import Ensemble
from ubdask.problem.priors.transform import Transform

__all__ = [
    "MAX_UNKNOWNS",
    "Blocks",
    "CorrelatedNormal",
    "Ensemble",
    "Normal",
    "Prior",
    "PriorFamily",
    "Transform",
    "Uniform",
    "as_prior",
    "blocks_of",
    "cautions_of",
    "check_size",
    "is_continuous",
    "is_list",
    "names_read",
]
