"""The panels as one HTML document that holds its own scripts, and so needs no server and no network."""

from bokeh.embed import file_html
from bokeh.resources import Resources

from ubdask.arrays import Json
from ubdask.dashboard.charts import make_charts
from ubdask.dashboard.panels import Panels, Rows
from ubdask.runs.card import details_card, run_card

# Bokeh puts this inside its own page template. The empty icon saves the browser from asking for one.
_TEMPLATE = """
{% block postamble %}
<link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>html, body {height: auto; background: white; color: #222} body {padding: {{ padding }}px}</style>
{% endblock %}
{% block contents %}{{ before }}{{ super() }}{{ after }}{% endblock %}
"""


def panels_document(rows: Rows, title: str, before: str = "", after: str = "", padding: int = 0) -> str:
    """`before` and `after` are HTML."""
    variables = {"before": before, "after": after, "padding": padding}
    resources = Resources(mode="inline", log_level="warn")
    return file_html(Panels(rows).root, resources, title, template=_TEMPLATE, template_variables=variables)


def report_html(snapshot: Json) -> str:
    title = f"ubdask: {snapshot['status']['problem']}"
    return panels_document(make_charts(snapshot), title, run_card(snapshot), details_card(snapshot["status"]), 16)
