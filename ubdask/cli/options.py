"""Options that several commands share, and how their text is read."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from ubdask.cli.chatter import output_to_stderr
from ubdask.errors import InputError

if TYPE_CHECKING:
    from ubdask.cluster.connect import ClusterChoice
    from ubdask.problem.problem import Problem

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
CLUSTER_KEYS = ("scheduler", "scheduler_file", "workers", "tls_ca_file", "tls_cert", "tls_key", "resources")
_VERBOSE = "ubdask.verbose"
_FILE = click.Path(exists=True, dir_okay=False)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")

verbose = click.option(
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, value: context.meta.update({_VERBOSE: value}),
    help="Also say how exact the numbers are, and how they were computed.",
)

problem = together(
    click.argument("problem"),
    click.option("--data", metavar="FILE", help="The observations."),
    click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="An option of the problem."),
    click.option("--theta", metavar="V[,V...]", help="Where to estimate, or where a fit starts."),
)

stopping = together(
    click.option("--samples", type=float, metavar="N", help="Stop after this many samples."),
    click.option(
        "--tolerance",
        type=float,
        metavar="T",
        help="Stop at this standard error of the gradient, or with no θ or with --integrate, of the log "
        "evidence; for a fit, at this Monte Carlo error relative to θ.",
    ),
    click.option("--budget", metavar="90s|10m|2h", help="Stop after this long."),
    click.option("--solves", type=float, metavar="N", help="Plan for, and stop at, this many solves, pilots included."),
    click.option("--steps", type=int, metavar="N", help="Stop a fit after this many steps."),
)

scheduler = together(
    click.option("--scheduler", metavar="ADDRESS", help="The address of a Dask scheduler."),
    click.option("--scheduler-file", metavar="FILE", help="The file that a Dask scheduler wrote."),
    click.option("--tls-ca-file", type=_FILE, help="The certificate authority of a TLS scheduler."),
    click.option("--tls-cert", type=_FILE, help="This client's certificate."),
    click.option("--tls-key", type=_FILE, help="This client's private key."),
)

cluster = together(
    scheduler,
    click.option(
        "--workers",
        type=click.IntRange(min=0),
        metavar="N",
        help="Workers in a local cluster (default: one a core); 0 computes in this process.",
    ),
)

execution = together(
    cluster,
    click.option("--resources", metavar="NAME=N[,...]", help="Use only workers with these resources, such as GPU=1."),
    click.option("--samples-per-task", type=int, metavar="N", help="Default: as many as make a useful task."),
    click.option("--detach", is_flag=True, help="Leave the run to the scheduler's workers, and return at once."),
)


def is_verbose() -> bool:
    return bool(click.get_current_context().meta.get(_VERBOSE))


def cluster_flags() -> list[str]:
    """The words of this command that say where to compute."""
    given = click.get_current_context().params
    chosen = [key for key in CLUSTER_KEYS if given.get(key) is not None]
    return [word for key in chosen for word in (f"--{key.replace('_', '-')}", str(given[key]))]


def take_cluster_choice(given: dict[str, Any]) -> "ClusterChoice":
    from ubdask.cluster.connect import ClusterChoice

    return ClusterChoice(**{key: given.pop(key, None) for key in CLUSTER_KEYS})


def load(name: str, data: str | None, settings: Iterable[str]) -> "Problem":
    from ubdask.loading.load import load_problem, takes_text

    with output_to_stderr():
        return load_problem(name, **{"data": data, **parse_pairs("--set", settings, takes_text(name))})


def parse_theta(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--theta must be numbers with commas between them, not {text!r}") from None


def parse_pairs(flag: str, pairs: Iterable[str], as_typed: bool = False) -> dict[str, Any]:
    """Values are numbers, booleans or JSON where they can be, and otherwise text.

    `as_typed` keeps as text any number that would not be written back the same, such as 007 or 1.10.
    """
    parsed = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not key or not equals:
            raise InputError(f"{flag} takes KEY=VALUE, not {pair!r}")
        value = _parse_value(text)
        parsed[key] = text if as_typed and not isinstance(value, str | list | dict) and str(value) != text else value
    return parsed


def _parse_value(text: str) -> Any:
    for parse in (int, float, json.loads):
        try:
            return parse(text)
        except ValueError:
            continue
        except RecursionError:
            raise InputError(f"the value {text:.20}… is nested too deeply") from None
    return {"True": True, "False": False}.get(text, text)
