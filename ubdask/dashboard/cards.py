"""Problems and runs in words and numbers, as HTML. All text passes through `_tag`, which escapes it."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from ubdask.arrays import Json
from ubdask.wording import duration, with_error

if TYPE_CHECKING:
    from ubdask.problem.problem import Problem

_MOST_ROWS = 16
_STYLE = """<style>
.ubdask {font: 13px/1.45 Helvetica, Arial, sans-serif; text-align: left; overflow-wrap: anywhere}
.ubdask .name {font-size: 19px; font-weight: bold}
.ubdask .state {padding: 2px 9px; margin: 0 10px; border-radius: 10px; color: white; background: #a86400}
.ubdask .running {background: #1f6fb4} .ubdask .finished {background: #1b8a5a} .ubdask .failed {background: #c62828}
.ubdask .quiet {opacity: 0.75}
.ubdask .across {display: flex; flex-wrap: wrap; gap: 4px 30px; margin: 8px 0; align-items: start; overflow-x: auto}
.ubdask .figure {font-size: 17px; font-variant-numeric: tabular-nums}
.ubdask .bar {height: 5px; background: #8883} .ubdask .bar div {height: 100%; background: #1f6fb4}
.ubdask .across table {border-collapse: collapse; margin: 0; font-size: 13px; table-layout: auto; overflow-wrap: normal}
.ubdask .across table tr :is(td, th) {padding: 2px 16px 2px 0; text-align: left; border-bottom: 1px solid #8884}
.ubdask :is(td, th) + :is(td, th) {white-space: nowrap}
.ubdask .notice {margin: 6px 0; padding: 5px 10px; border-left: 4px solid #e0a000; background: #e0a00022}
.ubdask .error {border-color: #c62828; background: #c6282822; white-space: pre-wrap}
</style>"""


class _Html(str):
    """Markup that is already safe."""


def _tag(name: str, *content: Any, kind: str | None = None) -> _Html:
    inner = "".join(part if isinstance(part, _Html) else escape(str(part)) for part in content)
    attribute = f' class="{escape(kind)}"' if kind else ""
    return _Html(f"<{name}{attribute}>{inner}</{name}>")


def _card(*content: _Html) -> str:
    # A notebook would otherwise typeset whatever stands between two dollar signs.
    return _STYLE + _tag("div", *content, kind="ubdask tex2jax_ignore mathjax_ignore")


def _table(head: Sequence[str], rows: Sequence[Sequence[Any]]) -> _Html:
    lines = [_tag("tr", *(_tag("th", cell) for cell in head))]
    lines += [_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        lines.append(_tag("tr", _tag("td", f"and {len(rows) - _MOST_ROWS:,} more")))
    return _tag("table", *lines) if rows else _Html()


def _across(parts: Iterable[_Html]) -> _Html:
    return _tag("div", *parts, kind="across")


def _figures(figures: dict[str, str | None]) -> _Html:
    return _across(
        _tag("div", _tag("div", label, kind="quiet"), _tag("div", text, kind="figure"))
        for label, text in figures.items()
        if text is not None
    )


def notice_card(message: str) -> str:
    return _card(_tag("div", message, kind="notice"))


def problem_card(problem: "Problem") -> str:
    default = problem._default_theta
    rows = [
        [parameter.name, f"({parameter.lower:g}, {parameter.upper:g})", "none" if default is None else f"{value:g}"]
        for parameter, value in zip(problem._parameters, problem._check_theta(None), strict=True)
    ]
    figures = {
        "unknowns": f"{problem.unknowns:,}",
        "observations": f"{len(problem.data):,}",
        "finest level": "unlimited" if problem.max_level is None else str(problem.max_level),
        "hyperprior": "yes" if problem._hyperprior else "none",
        "quantities": ", ".join(problem._quantities) or None,
    }
    heading = _tag("div", _tag("span", problem.name, kind="name"))
    return _card(heading, _figures(figures), _across([_table(["θ", "bounds", "default"], rows)]))


def run_card(snapshot: Json, in_full: bool = False) -> str:
    """Only `status` need be in the snapshot. `in_full` adds the Hessian and the posterior's moments."""
    status = snapshot["status"]
    kind = "fit" if "steps" in status else "estimate"
    about = f"{kind}, method {status['method']}, seed {status['seed']}"
    heading = _tag(
        "div",
        _tag("span", status["problem"], kind="name"),
        _tag("span", status["state"], kind=f"state {status['state']}"),
        _tag("span", about + (f", {status['store']}" if status["store"] else ""), kind="quiet"),
    )
    tables = [_theta_table(status), _evidence_table(status), *(_further_tables(status) if in_full else [])]
    notices = [_tag("div", f"Warning: {warning}", kind="notice") for warning in status["warnings"]]
    if status["error"]:
        notices.insert(0, _tag("div", f"Error: {status['error']}", kind="notice error"))
    return _card(heading, _progress(snapshot), _bar(status), _across(tables), *notices, _activity(snapshot))


def details_card(status: Json) -> str:
    return _card(_across(_further_tables(status)))


def _progress(snapshot: Json) -> _Html:
    status = snapshot["status"]
    running, rate, left = status["state"] == "running", snapshot.get("samples_per_second"), status["seconds_left"]
    return _figures(
        {
            "samples": f"{status['samples']:,}",
            "steps": f"{status['steps']:,}" if "steps" in status else None,
            "samples a second": None if rate is None else f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}",
            "time": duration(status["seconds"]),
            "time left": None if not running else "unknown" if left is None else duration(left),
            "worker threads": str(snapshot["workers"]) if running and snapshot.get("workers") is not None else None,
            "cost": f"{status.get('cost', 0):.3g}",
            "failed solves": f"{status['failed_solves']:,}" if status.get("failed_solves") else None,
        }
    )


def _bar(status: Json) -> _Html:
    if status["state"] != "running":
        return _Html()
    left = status["seconds_left"]
    share = 0.0 if left is None else status["seconds"] / max(status["seconds"] + left, 1e-9)
    return _tag("div", _Html(f'<div style="width: {share:.1%}"></div>'), kind="bar")


def _activity(snapshot: Json) -> _Html:
    if snapshot["status"]["state"] == "running" and snapshot.get("workers") == 0:
        return _tag("div", "Waiting for workers.", kind="notice")
    if "plan" in snapshot:
        return _tag("div", f"Plan: {snapshot['plan']['summary']}", kind="quiet")
    starting = snapshot["status"]["state"] == "running" and not snapshot["status"].get("pilot_cost")
    return _tag("div", "The pilot is making a plan.", kind="quiet") if starting else _Html()


def _column(status: Json, key: str) -> list[Any]:
    return status.get(key) or [None] * len(status["parameters"])


def _with_errors(status: Json, key: str) -> list[str]:
    return list(map(with_error, _column(status, key), _column(status, f"{key}_se")))


def _theta_table(status: Json) -> _Html:
    names, theta = status["parameters"], ["unknown" if value is None else f"{value:.6g}" for value in status["theta"]]
    if "steps" not in status:
        rows = zip(names, theta, _with_errors(status, "gradient"), strict=True)
        return _table(["θ", "value", "gradient ± standard error"], list(rows))
    if not status["converged"]:
        return _table(["θ", "value, not converged"], list(zip(names, theta, strict=True)))
    best = map(with_error, status["theta"], _column(status, "theta_mc_se"))
    spread = ["unknown" if error is None else f"{error:.3g}" for error in _column(status, "theta_se")]
    return _table(["θ", "value ± Monte Carlo error", "statistical error"], list(zip(names, best, spread, strict=True)))


def _evidence_table(status: Json) -> _Html:
    if status.get("log_evidence") is None:
        return _Html()
    rows = [["log evidence", with_error(status["log_evidence"], status["log_evidence_se"])]]
    rows += [[name, with_error(value, status["quantities_se"][name])] for name, value in status["quantities"].items()]
    return _table(["quantity", "value ± standard error"], rows)


def _further_tables(status: Json) -> list[_Html]:
    if status.get("log_evidence") is None:
        return []
    names = status["parameters"]
    pairs = zip(names, status["hessian"], status["hessian_se"], strict=True)
    hessian = [[name, *map(with_error, values, errors)] for name, values, errors in pairs]
    moments = zip(_with_errors(status, "posterior_mean"), _with_errors(status, "posterior_sd"), strict=True)
    posterior = [[f"u[{index}]", *pair] for index, pair in enumerate(moments)]
    return [_table(["Hessian", *names], hessian), _table(["posterior", "mean", "standard deviation"], posterior)]
