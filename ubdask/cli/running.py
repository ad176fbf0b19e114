"""`submit` and `resume`."""

from typing import TYPE_CHECKING, Any

import click

from ubdask.cli import options, run_files
from ubdask.cli.chatter import output_to_stderr
from ubdask.cli.printing import Progress, print_result
from ubdask.errors import InputError, UbdaskError
from ubdask.wording import command_line

if TYPE_CHECKING:
    from ubdask.cluster.connect import ClusterChoice
    from ubdask.launch import Job


@click.command()
@options.problem
@click.option("--fit/--no-fit", default=None, help="Find the θ that maximises the marginal likelihood.")
@click.option("--integrate/--no-integrate", default=None, help="Integrate θ over its hyperprior.")
@click.option(
    "--hyperprior",
    multiple=True,
    metavar="NAME=DIST",
    help="With --integrate: a SciPy distribution for a component of θ, such as 'tau=halfcauchy(scale=5)'.",
)
@click.option("--draws", type=float, metavar="N", help="The effective number of posterior draws wanted.")
@options.stopping
@click.option("--method", metavar="NAME", help="unbiased (the default), paper or mlsmc.")
@click.option("--option", "method_options", multiple=True, metavar="KEY=VALUE", help="An option of the method.")
@click.option("--p-max", type=int, metavar="P", help="With --method paper: the largest P; short for --option p_max=P.")
@click.option(
    "--emulator",
    type=click.Choice(["auto", "on", "off"]),
    help="Explore on an emulator, to save solves. Default: auto, which does for a slow solver or a small --solves.",
)
@click.option("--seed", type=int, metavar="S", help="Default: a random one, which the result reports.")
@click.option("--staleness", type=int, metavar="N", help="Most steps that may overtake one; 0 is synchronous.")
@click.option("--batch", type=int, metavar="M", help="Samples in a step of a fit.")
@click.option("--step-size", type=float, metavar="A", help="Fit by the paper's Algorithm 4, with steps A/k.")
@click.option("--constant-step", is_flag=True, default=None, help="With --step-size: every step is A.")
@options.execution
@click.option("--store", metavar="PATH", help="A new Zarr store or URL (default: under ubdask-runs/).")
@click.option("--reuse", metavar="STORE", help="An earlier run of the same solver, whose solves need not be repeated.")
@options.verbose
@options.as_json
def submit(
    problem: str,
    data: str | None,
    settings: tuple[str, ...],
    theta: str | None,
    method_options: tuple[str, ...],
    p_max: int | None,
    detach: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Calibrate a model, and give its parameters and forecasts with their uncertainty.

    PROBLEM is a PEST control file (.pst), a PEtab problem (.yaml), a TOML run file, whose settings the flags override,
    file.py:name, package.module:name, or an example: toy, elliptic, heat, pumping or darcy. A PEST case's forecasts
    are its observations of weight 0, and any that you name with --set forecasts=NAME,NAME. For a new scenario, use
    `ubdask predict` afterwards.

    θ is the noise level, or a prior's scale. A run holds it fixed and estimates the gradient of the log evidence there,
    or finds its best value (--fit), or integrates it out (--integrate). The first stopping rule met ends the run; with
    none, an estimate takes 1,000 samples and a fit goes to a tolerance of 1e-3.
    """
    from ubdask.api import make_job
    from ubdask.store.files import Place
    from ubdask.store.writer import refuse_existing

    cluster = run_files.cluster_for(problem, {key: given.pop(key) for key in options.CLUSTER_KEYS})
    given["options"] = options.parse_pairs("--option", method_options)
    shorthands = {"p_max": p_max, "emulator": given.pop("emulator")}
    given["options"] |= {key: value for key, value in shorthands.items() if value is not None}
    given["hyperprior"] = options.parse_pairs("--hyperprior", given["hyperprior"]) or None
    given = run_files.settings_for(problem, given)
    job = make_job(options.load(problem, data, settings), options.parse_theta(theta), needs_store=True, **given)
    refuse_existing(Place(job.store or ""))
    _carry_out(job, options.take_cluster_choice(cluster), detach, as_json)


@click.command()
@click.argument("store")
@click.option("--problem", metavar="PROBLEM", help="The model, if it has moved or was made in Python.")
@options.stopping
@options.execution
@options.verbose
@options.as_json
def resume(
    store: str, problem: str | None, samples_per_task: int | None, detach: bool, as_json: bool, **given: Any
) -> None:
    """Continue an interrupted run, or extend a finished one.

    Stopping rules given here replace the run's own. --solves and --budget are in addition to what the run has used,
    and --samples and --steps are in all. This loads and runs the model that the store names.
    """
    from ubdask.launch import Job
    from ubdask.runs.request import whole

    cluster = {key: given.pop(key) for key in options.CLUSTER_KEYS}
    with output_to_stderr():
        job = Job.resumed(store, problem, given, whole("samples_per_task", samples_per_task, 1))
    cluster = run_files.cluster_for((job.problem.source or {}).get("name", ""), cluster)
    _carry_out(job, options.take_cluster_choice(cluster), detach, as_json)


def _carry_out(job: "Job", choice: "ClusterChoice", detach: bool, as_json: bool) -> None:
    from ubdask.cluster.connect import open_client
    from ubdask.dashboard.install import install_page

    if detach and not choice.is_named:
        raise InputError("--detach needs a cluster that outlives this command: give --scheduler or --scheduler-file")
    progress = Progress()
    try:
        with output_to_stderr(), open_client(choice) as client:
            if client is not None:
                page = install_page(client)
                click.echo(f"Dashboard: {page.link or f'no ubdask page, since {page.trouble}'}", err=True)
            if detach and client is not None:
                result = job.detach(client).status()
                click.echo(f"Detached. Follow it with: {command_line('ubdask', 'watch', str(result.store))}", err=True)
            else:
                with progress:
                    result = job.run(client, progress.show)
    except MemoryError as error:
        raise UbdaskError(f"the run ran out of memory: {error}") from None
    except (UbdaskError, KeyboardInterrupt) as error:
        if progress.last is not None and not isinstance(error, InputError):
            _report_unfinished(error, progress.last["store"], choice, as_json)
        raise
    print_result(result, as_json)


def _report_unfinished(error: BaseException, store: str, choice: "ClusterChoice", as_json: bool) -> None:
    from ubdask.runs.handle import StoredRun

    try:
        run = StoredRun(store)
        kept, what = run.status(), run._what_is_kept()
    except UbdaskError:
        return
    if as_json:
        print_result(kept, as_json)
    flags = [
        word
        for key in options.CLUSTER_KEYS
        if getattr(choice, key) is not None
        for word in (f"--{key.replace('_', '-')}", str(getattr(choice, key)))
    ]
    error.add_note(f"{what}. To go on: {command_line('ubdask', 'resume', store, *flags)}")


COMMANDS = (submit, resume)
