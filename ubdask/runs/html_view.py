"""A run in words and numbers, as HTML: the verdict, what to do next, the answer, and then how the run went."""

from ubdask.arrays import Json
from ubdask.markup import Html, across, card, figures, in_blocks, prose, table, tag
from ubdask.runs.summary import groups, progress, quotes
from ubdask.runs.summary.next_step import next_step
from ubdask.runs.summary.verdict import Verdict, judge
from ubdask.wording import sentence

_FIRST_UNKNOWNS, _FIRST_MODES, _MOST_UNKNOWNS, _MOST_CORRELATED = 8, 3, 64, 12
_FIRST_GROUPS, _MOST_GROUPS = 12, 100


def run_card(snapshot: Json, in_full: bool = False) -> str:
    """All in one, for a notebook. Only `status` need be in the snapshot. `in_full` adds unknowns and correlations."""
    status = snapshot["status"]
    answer = _answer(snapshot, _MOST_UNKNOWNS // 4 if in_full else _first_unknowns(snapshot))
    folded = [*_exactness(status), *([_correlations(status)] if in_full else []), *_computation(snapshot)]
    return card(*answer, tag("details", tag("summary", "More about this run"), *folded))


def _first_unknowns(snapshot: Json) -> int:
    is_one_of_many = quotes.is_about_a_field(snapshot) or groups.has_groups(snapshot["status"])
    return _FIRST_MODES if is_one_of_many else _FIRST_UNKNOWNS


def _by_group(status: Json, most: int) -> list[Html]:
    tables = groups.group_table(status, most), groups.realisation_table(status, most)
    return [table(head, rows, len(rows)) for head, rows in tables]


def answer_card(snapshot: Json) -> str:
    return card(*_answer(snapshot, _first_unknowns(snapshot)))


def posterior_card(snapshot: Json) -> str:
    """What `answer_card` has no room for."""
    status = snapshot["status"]
    has_more = len(quotes.unknown_names(status)) > _first_unknowns(snapshot)
    head, rows = quotes.posterior_table(status, _MOST_UNKNOWNS) if has_more else ([], [])
    pairs = zip(_by_group(status, _MOST_GROUPS), _by_group(status, _FIRST_GROUPS), strict=True)
    longer = across(whole for whole, first in pairs if whole != first)
    return card(longer, across([table(head, rows, len(rows))]), _correlations(status))


def details_card(snapshot: Json) -> str:
    """Under headings and not in folds, which are not printed, and which a live page would shut at each refresh."""
    return card(*_exactness(snapshot["status"]), *_computation(snapshot))


def _answer(snapshot: Json, most_unknowns: int) -> list[Html]:
    status = snapshot["status"]
    verdict = judge(status)
    head, rows = quotes.posterior_table(status, most_unknowns)
    about_model = tag("div", table(*quotes.theta_table(status)), table([], quotes.model_rows(status)), kind="stack")
    return [
        _heading(status, verdict),
        *(_under_way(snapshot) if status["state"] == "running" else []),
        _verdict(verdict),
        *([tag("div", "Error: ", prose(status["error"]), kind="notice error")] if status["error"] else []),
        _next_step(status),
        *(tag("div", "Warning: ", prose(warning), kind="notice") for warning in verdict.warnings),
        across([table(head, rows, len(rows), kind="answer"), about_model]),
        across(_by_group(status, _FIRST_GROUPS)),
        *(tag("div", "Note: ", caution, kind="notice") for caution in quotes.cautions(status)),
    ]


def _heading(status: Json, verdict: Verdict) -> Html:
    about = [quotes.kind_of(status), f"seed {status['seed']}", status["store"]]
    if status["state"] != "running" and status.get("solves"):
        about.insert(1, progress.counted(status, "solves"))
    # A run that has ended is green only if it can be trusted.
    colour = verdict.tone if status["state"] == "finished" else status["state"]
    return tag(
        "div",
        tag("span", status["problem"], kind="name"),
        tag("span", status["state"], kind=f"state {colour}"),
        tag("span", ", ".join(filter(None, about)), kind="quiet"),
    )


def _verdict(verdict: Verdict) -> Html:
    reason = [tag("div", prose(sentence(verdict.reason)))] if verdict.reason else []
    findings = [tag("div", tag("b", "Misfit: "), finding, ".") for finding in verdict.misfit]
    return tag("div", tag("div", verdict.headline, kind="headline"), *reason, *findings, kind=f"verdict {verdict.tone}")


def _next_step(status: Json) -> Html:
    if (step := next_step(status)) is None:
        return Html()
    command = [tag("code", step.command, kind="command")] if step.command else []
    return tag("div", tag("b", "Next: "), step.advice, *command, kind="notice next")


def _under_way(snapshot: Json) -> list[Html]:
    status, workers, share = snapshot["status"], snapshot.get("workers"), progress.share_done(snapshot["status"])
    shown = {
        "solves": progress.count(status, "solves"),
        "samples": progress.count(status, "samples") if status["samples"] else None,
        "steps": progress.count(status, "steps") if status.get("steps") else None,
        "time": progress.count(status, "budget"),
        "time left": progress.time_left(status),
        "worker threads": str(workers) if workers else None,
    }
    has_bar = share or progress.limits(status)
    bar = tag("div", Html(f'<div style="width: {share:.1%}"></div>'), kind="bar") if has_bar else Html()
    return [tag("div", figures(shown), bar, _activity(snapshot), kind="under-way")]


def _activity(snapshot: Json) -> Html:
    if snapshot.get("workers") == 0:
        return tag("div", "Waiting for workers.", kind="notice")
    if pilot := snapshot.get("pilot"):
        return tag("div", f"Finding where the posterior lies (stage: {pilot['stage']}).", kind="quiet")
    return Html() if snapshot["status"].get("pilot_cost") else tag("div", "Starting.", kind="quiet")


def _correlations(status: Json) -> Html:
    return across([table(*quotes.correlation_table(status, _MOST_CORRELATED))])


def _exactness(status: Json) -> list[Html]:
    if not (notes := quotes.notes(status)):
        return []
    listed = tag("ul", *(tag("li", note) for note in notes))
    return [tag("h2", quotes.NOTES_HEADING), listed, across(in_blocks(*quotes.mesh_table(status)))]


def _computation(snapshot: Json) -> list[Html]:
    status, rate = snapshot["status"], snapshot.get("samples_per_second")
    work = {"method": quotes.method_name(status), "solves": f"{status['solves']:,}" if status.get("solves") else None}
    work |= dict(quotes.sampling_rows(status))
    work["time"] = progress.count(status, "budget")
    work["samples a second"] = None if rate is None else f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"
    plan = snapshot.get("plan", {}).get("summary")
    return [
        tag("h2", quotes.WORK_HEADING),
        figures(work | dict(quotes.work_rows(status))),
        across([table(*groups.round_table(status))]),
        across([table(*quotes.level_table(status)), *in_blocks(*quotes.hessian_table(status))]),
        tag("p", "How the samples are drawn, in the method's own terms: ", plan, kind="quiet") if plan else Html(),
    ]
