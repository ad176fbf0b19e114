"""`Result`: where a run stands, in plain numbers."""

import pickle
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from ubdask.arrays import Floats, Json, plain
from ubdask.estimators.draws import WeightedDraws
from ubdask.estimators.outputs import Layout
from ubdask.runs.html_view import run_card
from ubdask.runs.summary.quotes import unknown_names
from ubdask.runs.summary.text import as_text
from ubdask.store.reader import StoreReader, draws_of

if TYPE_CHECKING:
    import xarray

Numbers = list[float | None]
_FIT_ONLY = ("steps", "converged", "at_bound", "evidence_curve")
_INTEGRATED_ONLY = ("integrated", "theta_se_mc_se", "theta_interval_se")
_OF_BOTH = ("theta_mc_se", "theta_se", "theta_interval")


class _Unpickled:
    """Holds what a copy of a result does without, since the user's functions may not pickle."""

    def __init__(self, value: Any = None):
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unpickled, ()


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a run has found. Printing one gives the command's summary.

    A number that is not known yet, or cannot be trusted, is None. These are the main attributes, and the manual's page
    on the interface lists them all.

    Attributes
    ----------
    state : str
        "running", "finished", "cancelled", "interrupted" or "failed".
    reliable : bool or None
        Whether the numbers are right for this model, within their errors.
    approximate : bool or None
        True for an answer that is not unbiased. Each Monte Carlo error below then includes an estimate of its bias.
    rough : bool or None
        True for the best answer so far of a pilot, whose errors are unknown.
    warnings, misfit : list of str
        What to know of the computation, and the signs that the model does not fit the data.
    parameters, unknown_names : list of str
        The names of θ's components, and of the unknowns.
    theta, theta_se, theta_interval, theta_mc_se : list
        θ as given, fitted or averaged; its statistical error or posterior sd; its 95% interval; and the Monte Carlo
        error of `theta`.
    log_evidence, log_evidence_se : float
        log p(y | θ), or log p(y) if θ is integrated out, and its Monte Carlo error.
    gradient, hessian : list
        Of the log evidence plus the log hyperprior, in θ.
    posterior_mean, posterior_sd, posterior_interval : list
        For each unknown. Each has a partner ending in ``_se``, its Monte Carlo error.
    quantities, quantities_sd, quantities_interval : dict
        The same for each quantity, by name.
    doubtful_quantities : list of str
        The quantities that the run cannot vouch for, even if it is reliable. A warning says why.
    unknown_groups : dict
        With over 32 unknowns, each group's prior beside its posterior.
    error_budget : dict
        For each output, the share of its squared Monte Carlo error that is the samples', and each allowance's.
    solves, solves_by_level
        How many solves the run has made, in all and on each level.
    """

    state: str
    reliable: bool | None = None
    approximate: bool | None = None
    rough: bool | None = None
    problem: str
    method: str
    parameters: list[str]
    theta: Numbers
    theta_mc_se: Numbers | None = None
    theta_se: Numbers | None = None
    theta_se_mc_se: Numbers | None = None
    theta_interval: list[Numbers] | None = None
    theta_interval_se: list[Numbers] | None = None
    integrated: bool = False
    evidence_curve: dict[str, Json] | None = field(default=None, repr=False)
    converged: bool | None = None
    at_bound: list[str] | None = None
    steps: int | None = None
    gradient: Numbers | None = None
    gradient_se: Numbers | None = None
    hessian: list[Numbers] | None = None
    hessian_se: list[Numbers] | None = None
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    log_hyperprior: float | None = None
    unknown_names: list[str] | None = None
    units: dict[str, str] = field(default_factory=dict)
    posterior_mean: Numbers | None = None
    posterior_mean_se: Numbers | None = None
    posterior_sd: Numbers | None = None
    posterior_sd_se: Numbers | None = None
    posterior_interval: list[Numbers] | None = None
    posterior_interval_se: list[Numbers] | None = None
    posterior_widening: Numbers | None = None
    quantities: dict[str, float | None] = field(default_factory=dict)
    quantities_se: dict[str, float | None] = field(default_factory=dict)
    quantities_sd: dict[str, float | None] = field(default_factory=dict)
    quantities_interval: dict[str, Numbers] = field(default_factory=dict)
    quantities_interval_se: dict[str, Numbers] = field(default_factory=dict)
    quantities_widening: dict[str, float | None] = field(default_factory=dict)
    doubtful_quantities: list[str] = field(default_factory=list)
    unknown_groups: dict[str, Json] | None = field(default=None, repr=False)
    phi_by_round: list[Numbers] | None = field(default=None, repr=False)
    realisations: Json | None = field(default=None, repr=False)
    correlation_names: list[str] | None = None
    correlation: list[Numbers] | None = field(default=None, repr=False)
    noise_sd: dict[str, float] = field(default_factory=dict)
    noise_sd_se: dict[str, float | None] = field(default_factory=dict)
    predictions: dict[str, list] | None = field(default=None, repr=False)
    misfit: list[str] | None = None
    draws: Json | None = None
    by_mesh: list[Json] | None = None
    observations: int | None = None
    data_sha256: str | None = field(default=None, repr=False)
    samples: int = 0
    first_sample: int = 0
    solves: int | None = None
    solves_by_level: list[int] | None = None
    solves_left: int | None = None
    rounds: int | None = None
    effective_sample_size: float | None = None
    pareto_k: float | None = None
    error_budget: dict[str, Json] | None = field(default=None, repr=False)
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
        return pickle.loads(pickle.dumps(self._fields()))  # a deep copy, and far quicker than `asdict` for long lists

    def _fields(self) -> Json:
        if self.integrated:
            absent: tuple[str, ...] = _FIT_ONLY
        else:
            absent = _INTEGRATED_ONLY if self.steps is not None else _FIT_ONLY + _INTEGRATED_ONLY + _OF_BOTH
        return {known.name: getattr(self, known.name) for known in fields(self) if known.name not in absent}

    def to_arviz(self) -> "xarray.DataTree":
        """The posterior draws, in the groups that ArviZ reads.

        The draws are resampled, so some repeat, and the attribute `effective_particles` says what they are worth.
        Unknowns `k[1]`, `k[2]`, … make one array `k`, and `/` in a name becomes `_`. A `Transform` has no log prior.
        Where there are no pointwise likelihoods, at most 200 draws have new data, and fewer if the data are many.

        Returns
        -------
        xarray.DataTree
            `posterior`, `log_likelihood`, `log_prior`, `observed_data` and `posterior_predictive`. ArviZ 1 takes it as
            it is, and earlier versions through ``arviz.from_datatree``.
        """
        from ubdask.runs.summary.arviz_tree import arviz_tree  # xarray is slow to import

        draws = vars(self).get("_drawn") or (stored_draws(StoreReader(self.store)) if self.store else {})
        return arviz_tree(draws)

    def __str__(self) -> str:
        """The summary that the command prints."""
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return run_card({"status": self._shown()}, in_full=True)

    def _shown(self) -> Json:
        return self._fields() | {"setup": vars(self).get("_setup", {})}

    @classmethod
    def _of(cls, status: Json, drawn: Json | None = None, problem: object = None) -> "Result":
        """A run with no store has its `problem`, and the document of what it has `drawn`, nowhere else."""
        if not status.get("unknown_names") and status.get("posterior_mean"):
            status = {**status, "unknown_names": unknown_names(status)}
        result = cls(**{known.name: status[known.name] for known in fields(cls) if known.name in status})
        object.__setattr__(result, "_drawn", drawn)
        object.__setattr__(result, "_problem", _Unpickled(problem))
        object.__setattr__(result, "_setup", status.get("setup", {}))
        return result


def stored_draws(reader: StoreReader) -> Json:
    name = (reader.record["progress"] or {}).get("picture")
    return (reader.document(name) if name else None) or {}


def weighted_draws(run: Result | StoreReader) -> WeightedDraws | None:
    """None for a run that has taken none, or took them before format 5."""
    if isinstance(run, Result):
        in_memory = (vars(run).get("_drawn") or {}).get("weighted")
        return in_memory or (weighted_draws(StoreReader(run.store)) if run.store else None)
    if not (columns := run.table(draws_of((run.record["progress"] or {}).get("picture", "")))):
        return None
    document = stored_draws(run)
    return WeightedDraws.of(columns, document["level"], document["outputs_from"])


def name_outputs(layout: Layout, quantities: list[str], mean: Floats, error: Floats) -> Json:
    named: Json = {}
    for suffix, values in (("", mean), ("_se", error)):
        named |= {
            f"gradient{suffix}": plain(values[layout.gradient]),
            f"hessian{suffix}": plain(values[layout.hessian].reshape(layout.parameters, layout.parameters)),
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
