"""A run in words and numbers, as HTML."""

from typing import Any

from ubdask.arrays import Json
from ubdask.markup import Html, across, card, figures, table, tag
from ubdask.wording import duration, with_error


def run_card(snapshot: Json, in_full: bool = False) -> str:
    """Only `status` need be in the snapshot. `in_full` adds the Hessian and the posterior's moments."""
    status = snapshot["status"]
    kind = "fit" if "steps" in status else "estimate"
    about = f"{kind}, method {status['method']}, seed {status['seed']}"
    heading = tag(
        "div",
        tag("span", status["problem"], kind="name"),
        tag("span", status["state"], kind=f"state {status['state']}"),
        tag("span", about + (f", {status['store']}" if status["store"] else ""), kind="quiet"),
    )
    tables = [_theta_table(status), _evidence_table(status), *(_further_tables(status) if in_full else [])]
    notices = [tag("div", f"Warning: {warning}", kind="notice") for warning in status["warnings"]]
    if status["error"]:
        notices.insert(0, tag("div", f"Error: {status['error']}", kind="notice error"))
    return card(heading, _progress(snapshot), _bar(status), across(tables), *notices, _activity(snapshot))


def details_card(status: Json) -> str:
    return card(across(_further_tables(status)))


def _progress(snapshot: Json) -> Html:
    status = snapshot["status"]
    running, rate, left = status["state"] == "running", snapshot.get("samples_per_second"), status["seconds_left"]
    return figures(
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


def _bar(status: Json) -> Html:
    if status["state"] != "running":
        return Html()
    left = status["seconds_left"]
    share = 0.0 if left is None else status["seconds"] / max(status["seconds"] + left, 1e-9)
    return tag("div", Html(f'<div style="width: {share:.1%}"></div>'), kind="bar")


def _activity(snapshot: Json) -> Html:
    if snapshot["status"]["state"] == "running" and snapshot.get("workers") == 0:
        return tag("div", "Waiting for workers.", kind="notice")
    if "plan" in snapshot:
        return tag("div", f"Plan: {snapshot['plan']['summary']}", kind="quiet")
    starting = snapshot["status"]["state"] == "running" and not snapshot["status"].get("pilot_cost")
    return tag("div", "The pilot is making a plan.", kind="quiet") if starting else Html()


def _column(status: Json, key: str) -> list[Any]:
    return status.get(key) or [None] * len(status["parameters"])


def _with_errors(status: Json, key: str) -> list[str]:
    return list(map(with_error, _column(status, key), _column(status, f"{key}_se")))


def _theta_table(status: Json) -> Html:
    names, theta = status["parameters"], ["unknown" if value is None else f"{value:.6g}" for value in status["theta"]]
    if "steps" not in status:
        rows = zip(names, theta, _with_errors(status, "gradient"), strict=True)
        return table(["θ", "value", "gradient ± standard error"], list(rows))
    if not status["converged"]:
        return table(["θ", "value, not converged"], list(zip(names, theta, strict=True)))
    best = map(with_error, status["theta"], _column(status, "theta_mc_se"))
    spread = ["unknown" if error is None else f"{error:.3g}" for error in _column(status, "theta_se")]
    return table(["θ", "value ± Monte Carlo error", "statistical error"], list(zip(names, best, spread, strict=True)))


def _evidence_table(status: Json) -> Html:
    if status.get("log_evidence") is None:
        return Html()
    rows = [["log evidence", with_error(status["log_evidence"], status["log_evidence_se"])]]
    rows += [[name, with_error(value, status["quantities_se"][name])] for name, value in status["quantities"].items()]
    return table(["quantity", "value ± standard error"], rows)


def _further_tables(status: Json) -> list[Html]:
    if status.get("log_evidence") is None:
        return []
    names = status["parameters"]
    pairs = zip(names, status["hessian"], status["hessian_se"], strict=True)
    hessian = [[name, *map(with_error, values, errors)] for name, values, errors in pairs]
    moments = zip(_with_errors(status, "posterior_mean"), _with_errors(status, "posterior_sd"), strict=True)
    posterior = [[f"u[{index}]", *pair] for index, pair in enumerate(moments)]
    return [table(["Hessian", *names], hessian), table(["posterior", "mean", "standard deviation"], posterior)]
