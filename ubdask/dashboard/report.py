"""The panels as one HTML document that holds its own scripts, and so needs no server and no network."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from bokeh.embed import file_html
from bokeh.model import Model
from bokeh.resources import Resources

from ubdask.arrays import Json
from ubdask.dashboard.charts import algorithm_charts
from ubdask.dashboard.explanation_charts import explanation_charts
from ubdask.dashboard.marks import Rows
from ubdask.dashboard.panels import PAGE_WIDTH, Panels
from ubdask.dashboard.posterior_charts import posterior_charts, split_at_fit
from ubdask.errors import InputError
from ubdask.markup import across, card, table, tag
from ubdask.runs.html_view import answer_card, details_card, posterior_card
from ubdask.runs.summary.explanation import Explanation
from ubdask.wording import sentence

# Bokeh puts this inside its own page template. The empty icon saves the browser from asking for one.
_TEMPLATE = """
{% block postamble %}
<link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>html, body {height: auto; background: white; color: #222} {{ style }}</style>
{% endblock %}
{% block contents %}
{% for part in parts %}
{% if part is string %}{{ part }}{% else %}<div class="plots">{{ embed(roots[part]) }}</div>{% endif %}
{% endfor %}
{% endblock %}
"""
# The plots are printed smaller, so that two or three stand abreast on A4 or Letter.
_REPORT_STYLE = f"""
body {{max-width: {PAGE_WIDTH}px; margin: 0 auto; padding: 16px; box-sizing: content-box; width: auto}}
@page {{margin: 10mm}}
@media print {{body {{padding: 0}} .plots {{zoom: 0.77; orphans: 1; widows: 1}}}}"""
_EXPLAINED = "What the data have taught"


def panels_document(parts: Sequence[Rows | str], title: str, is_report: bool = False) -> str:
    """Each part is rows of charts, or HTML."""
    roots: list[Model] = []
    places = []
    for part in parts:
        places.append(part if isinstance(part, str) else len(roots))
        roots += [] if isinstance(part, str) else [Panels(part, printable=is_report).root]
    resources = Resources(mode="inline", log_level="warn")
    variables = {"parts": places, "style": _REPORT_STYLE if is_report else ""}
    return file_html(roots, resources, title, template=_TEMPLATE, template_variables=variables)


def report_html(snapshot: Json, description: Json, explanation: Explanation | str | None = None) -> str:
    """In place of an `explanation` there may be the reason why the run has none."""
    first, rest = split_at_fit(posterior_charts(snapshot))
    parts: list[Rows | str] = [answer_card(snapshot), first]
    parts += [_heading("The posterior"), rest] if rest else []
    parts += [posterior_card(snapshot)]
    if isinstance(explanation, Explanation):
        parts += [_heading(_EXPLAINED), explanation_charts(explanation), explanation._repr_html_()]
    elif explanation:
        parts += [_heading(_EXPLAINED), card(tag("p", sentence(explanation.partition(". ")[0]), kind="quiet"))]
    parts += [details_card(snapshot), algorithm_charts(snapshot)]
    parts += [_heading("Where it came from"), _record(snapshot, description)]
    return panels_document(parts, f"ubdask: {snapshot['status']['problem']}", is_report=True)


def write_page(output: str | os.PathLike[str] | None, store: str | None, html: str) -> Path:
    """By default in the current folder, under the store's name."""
    path = Path(output or f"{(store or 'report').rpartition('/')[2].removesuffix('.zarr')}.html").expanduser()
    if store and path.resolve().is_relative_to(Path(store).resolve()):
        raise InputError(f"cannot write {path}: it is inside the store")
    try:
        path.write_text(html, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def _heading(text: str) -> str:
    return card(tag("h2", text))


def _record(snapshot: Json, description: Json) -> str:
    """All that it takes to make the run again."""
    problem, request, posterior = description["problem"], description["request"], snapshot["picture"] or {}
    source = problem["source"] or {}
    options = dict(source.get("options", {}))
    file = options.pop("data", None) or source.get("data")
    unnamed = "the problem's own" if source else "given in Python"
    gaps = (posterior or snapshot["data"] or {}).get("missing")
    counted = snapshot["status"].get("observations") or problem["observations"]
    others = {"of weight 0": problem["observations"] - counted, "missing": gaps}
    theta = dict(zip(problem["parameters"], request["theta"], strict=False))  # none if it is integrated out
    drawn_at = _pairs(dict(zip(theta, posterior.get("theta", []), strict=False)))
    facts = {
        "started": description["created"].replace("T", " ").replace("+00:00", " UTC"),
        "problem": source.get("name", "made in Python"),
        "its options": _pairs(options),
        "data": file or unnamed,
        "observations": f"{counted:,}" + "".join(f", and {count:,} {kind}" for kind, count in others.items() if count),
        "SHA-256 of their values": problem["data_sha256"],
        "SHA-256 of the model's file": problem.get("source_sha256"),
        "θ at the start" if request["fit"] else "θ": _pairs(theta),
        "hyperprior": request.get("integrate") and (_pairs(request.get("hyperprior") or {}) or "the problem's own"),
        "solves reused from": request.get("reuse"),
        "method asked for": ", ".join(filter(None, [request["method"], _pairs(request["options"])])),
        "settings of the fit": _pairs(request["fit"] or {}),
        "stopping rules": _pairs(snapshot["stop"]),
        "seed": str(request["seed"]),
        "posterior draws": posterior and f"on level {posterior['level']}" + (f", at {drawn_at}" if drawn_at else ""),
        "versions": ", ".join(f"{name} {version}" for name, version in description["versions"].items()),
    }
    notes = (tag("p", note) for note in problem.get("notes", []))
    return card(across([table([], [[name, fact] for name, fact in facts.items() if fact])]), *notes)


def _pairs(settings: Json) -> str:
    given = {key: value for key, value in settings.items() if value is not None}
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in given.items())
