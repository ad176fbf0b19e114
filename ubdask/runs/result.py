"""`Result`: where a run stands, in plain numbers."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.estimators.outputs import Layout
from ubdask.runs.card import run_card

Numbers = list[float | None]
_FIT_ONLY = ("theta_mc_se", "theta_se", "steps", "converged")


@dataclass(frozen=True, kw_only=True)
class Result:
    """A number that is not known yet, or cannot be trusted, is None. `docs/interface.md` explains each field."""

    state: str
    reliable: bool | None = None
    problem: str
    method: str
    parameters: list[str]
    theta: Numbers
    theta_mc_se: Numbers | None = None
    theta_se: Numbers | None = None
    converged: bool | None = None
    steps: int | None = None
    gradient: Numbers | None = None
    gradient_se: Numbers | None = None
    hessian: list[Numbers] | None = None
    hessian_se: list[Numbers] | None = None
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    posterior_mean: Numbers | None = None
    posterior_mean_se: Numbers | None = None
    posterior_sd: Numbers | None = None
    posterior_sd_se: Numbers | None = None
    quantities: dict[str, float | None] = field(default_factory=dict)
    quantities_se: dict[str, float | None] = field(default_factory=dict)
    samples: int = 0
    first_sample: int = 0
    solves: int | None = None
    cost: float = 0.0
    pilot_cost: float = 0.0
    failed_solves: int = 0
    seconds: float = 0.0
    seconds_left: float | None = None
    seed: int
    store: str | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {key: value for key, value in asdict(self).items() if self.steps is not None or key not in _FIT_ONLY}

    def _repr_html_(self) -> str:
        return run_card({"status": self.to_dict()}, in_full=True)

    @classmethod
    def _of(cls, status: Json) -> "Result":
        return cls(**{known.name: status[known.name] for known in fields(cls) if known.name in status})


def plain(values: Any) -> Any:
    """Numbers as strict JSON has them: None in place of NaN."""
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def name_outputs(layout: Layout, quantities: list[str], mean: Floats, error: Floats) -> Json:
    named: Json = {}
    for suffix, values in (("", mean), ("_se", error)):
        named |= {
            f"gradient{suffix}": plain(values[layout.gradient]),
            f"hessian{suffix}": plain(values[layout.hessian].reshape(layout.parameters, -1)),
            f"log_evidence{suffix}": plain(values[layout.log_evidence]),
            f"posterior_mean{suffix}": plain(values[layout.mean]),
            f"quantities{suffix}": dict(zip(quantities, plain(values[layout.quantities]), strict=True)),
        }
    # The variance is what is unbiased. An estimate of it below zero has no root, and is reported as unknown.
    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(mean[layout.variance])
        return named | {
            "posterior_sd": plain(sd),
            "posterior_sd_se": plain(error[layout.variance] / (2 * sd)),
        }
