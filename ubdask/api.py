"""The functions that users call."""

import inspect
import logging
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ubdask.errors import InputError
from ubdask.launch import Job, Store, StoreUnseen, choose_client, default_store
from ubdask.loading.load import load_problem
from ubdask.predicting import make_forecast, make_forecasts
from ubdask.problem.problem import Problem, checked
from ubdask.run import Run
from ubdask.runs.forecasting.calibration import Calibration
from ubdask.runs.forecasting.scenario import loaded
from ubdask.runs.request import FitSettings, Request, Stop, whole
from ubdask.runs.result import Result
from ubdask.wording import suggestion

if TYPE_CHECKING:
    from distributed import Client

Budget = str | float | None


def _on_dashboard(client: "Client | None") -> "Client | None":
    """The client to run on, if any, with the ubdask page added to its dashboard."""
    client = choose_client(client)
    if client is not None:
        from ubdask.dashboard.install import install_page

        if trouble := install_page(client).trouble:
            logging.getLogger("ubdask").warning("The Dask dashboard has no ubdask page, since %s", trouble)
    return client


def make_job(
    problem: Problem | str,
    theta: Any = None,
    *,
    fit: bool = False,
    integrate: bool = False,
    hyperprior: Mapping[str, Any] | None = None,
    needs_store: bool = False,
    samples: int | None = None,
    tolerance: float | None = None,
    budget: Budget = None,
    solves: int | None = None,
    steps: int | None = None,
    method: str = "unbiased",
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    store: Store | None = None,
    reuse: Store | None = None,
    draws: int | None = None,
    samples_per_task: int | None = None,
    staleness: int | None = None,
    batch: int | None = None,
    step_size: float | None = None,
    constant_step: bool = False,
    emulator: str | None = None,
) -> Job:
    if emulator is not None and isinstance(options, Mapping | None):
        options = {**(options or {}), "emulator": emulator}
    model = checked(load_problem(problem) if isinstance(problem, str | os.PathLike) else problem)
    settings = FitSettings.checked(staleness, batch, step_size, constant_step) if fit else None
    if not fit and (constant_step or any(given is not None for given in (staleness, batch, step_size))):
        raise InputError("staleness, batch, step size and constant step apply only to a fit (--fit)")
    request = Request.checked(model, theta, seed, method, options, settings, reuse, integrate, hyperprior, draws)
    stop = Stop.checked(fit, samples, tolerance, budget, steps, solves)
    store = default_store(model) if store is None and needs_store else store
    return Job.new(model, request, stop, store, whole("samples_per_task", samples_per_task, 1))


def estimate(
    problem: Problem | str,
    theta: Any = None,
    *,
    samples: int | None = None,
    tolerance: float | None = None,
    budget: Budget = None,
    solves: int | None = None,
    method: str = "unbiased",
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    client: "Client | None" = None,
    store: Store | None = None,
    reuse: Store | None = None,
    draws: int | None = None,
    samples_per_task: int | None = None,
) -> Result:
    """The posterior and the log evidence at one θ, with the evidence's gradient and Hessian in θ.

    The first stopping rule met ends the run. With none, it takes 1,000 samples.

    Parameters
    ----------
    problem : Problem or str
        A problem, or a name that `load_problem` takes.
    theta : float, sequence or dict, optional
        By default the problem's own.
    samples : int, optional
        Stop after this many samples.
    tolerance : float, optional
        Stop when the gradient's largest standard error is this small, or with no θ, that of the log evidence.
    budget : str, float or timedelta, optional
        Plan for, and stop after, this long: "90s", "10m", "2h" or a number of seconds.
    solves : int, optional
        Plan for, and stop at, this many solves, those of the pilot and the draws included.
    method : {"unbiased", "paper", "mlsmc"}
        The last two are the paper's algorithms as printed, and its biased baseline.
    options : dict, optional
        The method's own, such as ``{"emulator": "on"}``.
    seed : int, optional
        By default a random one, which the result reports.
    client : distributed.Client, optional
        By default Dask's current client, and with none, this process computes.
    store : str or path, optional
        A new folder or URL that keeps the run, so that it can be watched, reported on and resumed.
    reuse : str or path, optional
        The store of an earlier run of the same solver, whose solves this run starts from.
    draws : int, optional
        The effective number of posterior draws wanted. By default 2,000 where they cost no solves, and otherwise as
        many as a small share of the run's solves gives.
    samples_per_task : int, optional
        By default as many as make a Dask task worth its overhead.

    Returns
    -------
    Result
    """
    job = make_job(
        problem,
        theta,
        samples=samples,
        tolerance=tolerance,
        budget=budget,
        solves=solves,
        method=method,
        options=options,
        seed=seed,
        store=store,
        reuse=reuse,
        draws=draws,
        samples_per_task=samples_per_task,
    )
    return job.run(_on_dashboard(client))


def fit(
    problem: Problem | str,
    theta: Any = None,
    *,
    tolerance: float | None = None,
    budget: Budget = None,
    solves: int | None = None,
    steps: int | None = None,
    samples: int | None = None,
    method: str = "unbiased",
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    client: "Client | None" = None,
    store: Store | None = None,
    reuse: Store | None = None,
    draws: int | None = None,
    samples_per_task: int | None = None,
    staleness: int | None = None,
    batch: int | None = None,
    step_size: float | None = None,
    constant_step: bool = False,
) -> Result:
    """The θ that maximises the evidence, and the posterior there: empirical Bayes. Check `converged`.

    Parameters
    ----------
    problem : Problem or str
        A problem, or a name that `load_problem` takes.
    theta : float, sequence or dict, optional
        Where the search starts.
    tolerance : float, optional
        Stop at this Monte Carlo error of θ, relative to θ. It is 1e-3 if no stopping rule is given.
    steps : int, optional
        Stop after this many steps.
    budget, solves, samples, method, options, seed, client, store, reuse, draws, samples_per_task : optional
        As for `estimate`.
    staleness : int, optional
        The most later steps that may finish before a step. With 0 the fit is synchronous, and repeats exactly.
    batch : int, optional
        Samples in a step. By default they grow with the run.
    step_size : float, optional
        Selects the paper's Algorithm 4, whose k-th step is `step_size` / k times the gradient.
    constant_step : bool
        With `step_size`, do not divide by k.

    Returns
    -------
    Result
    """
    job = make_job(
        problem,
        theta,
        fit=True,
        samples=samples,
        tolerance=tolerance,
        budget=budget,
        solves=solves,
        method=method,
        options=options,
        seed=seed,
        store=store,
        reuse=reuse,
        draws=draws,
        samples_per_task=samples_per_task,
        steps=steps,
        staleness=staleness,
        batch=batch,
        step_size=step_size,
        constant_step=constant_step,
    )
    return job.run(_on_dashboard(client))


def integrate(
    problem: Problem | str,
    *,
    hyperprior: Mapping[str, Any] | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    budget: Budget = None,
    solves: int | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    client: "Client | None" = None,
    store: Store | None = None,
    reuse: Store | None = None,
    draws: int | None = None,
    samples_per_task: int | None = None,
) -> Result:
    """The posterior and the evidence p(y), with θ integrated over its hyperprior.

    Parameters
    ----------
    problem : Problem or str
        A problem, or a name that `load_problem` takes.
    hyperprior : dict, optional
        `{name: frozen SciPy distribution}`, in place of the problem's own. Every component of θ needs a proper one.
    samples, tolerance, budget, solves : optional
        Stopping rules, as for `estimate`. `tolerance` is the standard error of the log evidence.
    options, seed, client, store, reuse, draws, samples_per_task : optional
        As for `estimate`.

    Returns
    -------
    Result
        `theta` is θ's posterior mean, `theta_se` its sd, `theta_interval` its 95% interval and `theta_mc_se` the
        mean's Monte Carlo error. There is no gradient or Hessian.
    """
    job = make_job(
        problem,
        integrate=True,
        hyperprior=hyperprior,
        samples=samples,
        tolerance=tolerance,
        budget=budget,
        solves=solves,
        options=options,
        seed=seed,
        store=store,
        reuse=reuse,
        draws=draws,
        samples_per_task=samples_per_task,
    )
    return job.run(_on_dashboard(client))


def submit(
    problem: Problem | str,
    theta: Any = None,
    *,
    fit: bool = False,
    client: "Client | None" = None,
    **settings: Any,
) -> Run:
    """Start `estimate`, `fit` or `integrate`, and return at once.

    Parameters
    ----------
    problem, theta
        As for those functions.
    fit : bool
        Whether to fit θ.
    client : distributed.Client, optional
        With one, or a current one, the run outlives this process. With none it runs in a thread.
    **settings
        `integrate=True` to integrate θ out, and any other arguments of those functions. `emulator` is short for the
        option of that name. If no `store` is given, one is made under ``ubdask-runs/``.

    Returns
    -------
    Run
    """
    known = set(inspect.signature(make_job).parameters) - {"needs_store"}
    for name in settings.keys() - known:
        raise TypeError(f"submit() got an unexpected keyword argument {name!r}{suggestion(name, known)}")
    job, client = make_job(problem, theta, fit=fit, needs_store=True, **settings), _on_dashboard(client)
    if client is not None:
        try:
            return job.detach(client)
        except StoreUnseen as error:
            warnings.warn(f"{error}. This run is driven from here, and ends with this process", stacklevel=2)
    return job.run_in_thread(client)


def resume(
    store: Store,
    problem: Problem | str | None = None,
    *,
    samples: int | None = None,
    tolerance: float | None = None,
    budget: Budget = None,
    solves: int | None = None,
    steps: int | None = None,
    client: "Client | None" = None,
    samples_per_task: int | None = None,
) -> Result:
    """Continue a stored run, or with new stopping rules, extend it.

    Parameters
    ----------
    store : str or path
        The run's store.
    problem : Problem or str, optional
        Needed unless the run's problem was loaded by name. A changed model or changed data are refused.
    samples, tolerance, budget, solves, steps : optional
        If any is given, these replace the run's own stopping rules. `solves` and `budget` are in addition to what the
        run has used, and `samples` and `steps` are in all.
    client, samples_per_task : optional
        As for `estimate`.

    Returns
    -------
    Result
    """
    rules = {"samples": samples, "tolerance": tolerance, "budget": budget, "steps": steps, "solves": solves}
    job = Job.resumed(store, problem, rules, whole("samples_per_task", samples_per_task, 1))
    return job.run(_on_dashboard(client))


def predict(
    run: Result | Run | Store,
    scenario: Any,
    problem: Problem | str | None = None,
    *,
    solves: int | None = None,
    tolerance: float | None = None,
    budget: Budget = None,
    seed: int | None = None,
    client: "Client | None" = None,
    store: Store | None = None,
) -> Any:
    """Forecast a new scenario from a run's posterior, in the limit of the scenario's own levels.

    The first stopping rule met ends it. With none, it goes on until its solves add an error of at most 0.02 sd to the
    run's own, or number 1,000.

    Parameters
    ----------
    run : Result, Run, str or path
        A result, a run or a store.
    scenario : callable, Problem, str, or a dict or list of these
        A solver of the same unknowns, such as a function like `forward`, an `ODE` or an `Executable`; a `Problem`,
        whose data score the forecast; or the name of either, which may be a run file or a PEST control file. Several
        share their draws, and each has the stopping rules to itself.
    problem : Problem or str, optional
        The run's own. Needed for a store, unless its problem was loaded by name.
    solves : int, optional
        Make at most this many solves.
    tolerance : float, optional
        Stop when the standard error of each output's mean is this share of its sd.
    budget : str, float or timedelta, optional
        Start no solve after this long.
    seed : int, optional
        By default the run's, so that all of its forecasts share their draws.
    client : distributed.Client, optional
        As for `estimate`.
    store : str or path, optional
        A folder or URL of the forecast's own, which keeps its solves. A call with the same store goes on from them,
        and its `solves` and `budget` are in addition.

    Returns
    -------
    Forecast, or a dict or list of them
    """
    stop, seed = Stop.checked(False, None, tolerance, budget, None, solves) or Stop(), whole("seed", seed, 0)
    calibration, client = Calibration.of(run, problem), choose_client(client)
    if not isinstance(scenario, Mapping | list | tuple):
        return make_forecast(calibration, loaded(scenario), stop, seed, client, store)
    named = scenario if isinstance(scenario, Mapping) else {f"scenario {at}": each for at, each in enumerate(scenario)}
    found = make_forecasts(calibration, {key: loaded(each) for key, each in named.items()}, stop, seed, client, store)
    return found if isinstance(scenario, Mapping) else list(found.values())


def open_run(store: Store) -> Run:
    """A handle on a run, whether it is running or has ended.

    Parameters
    ----------
    store : str or path
        The run's folder or URL.

    Returns
    -------
    Run
    """
    return Run(store)
