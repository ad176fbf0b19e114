"""The charts of an explanation: a share for each unknown, each gap and each observation."""

import numpy as np

from ubdask.arrays import Json
from ubdask.dashboard.marks import BLUE, GREEN, GREY, ORANGE, SHORT_LABEL, Chart, Mark, Rows, plain_label, without_empty
from ubdask.runs.summary.explanation import MOST_QUANTITIES, Explanation, largest_first

_MOST_DOTS, _MOST_POINTS = 100, 2000


def explanation_charts(found: Explanation) -> Rows:
    names = list(found.variance_by_group)[:MOST_QUANTITIES]
    labels = {name: plain_label(name, SHORT_LABEL, names) for name in names}
    narrowed = _shares(found.contraction, BLUE)
    charts = [Chart("Contraction", "unknown, from 0", "prior variance removed", narrowed, "whole", size="small")]
    for name, label in labels.items():
        if worth := found.worth.get(name):
            marks = _shares(worth, GREEN)
            charts.append(Chart(f"Worth: {label}", "output, from 0", "would remove", marks, "whole", size="small"))
        if influence := found.influence.get(name):
            marks = _shares(influence, ORANGE)
            charts.append(Chart(f"Influence: {label}", "output, from 0", "has removed", marks, "whole", size="small"))
    return without_empty({"explanation": charts})


def _shares(part: Json, colour: str) -> list[Mark]:
    """Of very many, the largest and an even choice of the rest. Few have a stroke of one standard error each way."""
    ranked = largest_first(part)
    half = _MOST_POINTS // 2
    shown = np.sort([*ranked[:half], *ranked[half :: len(ranked) // half + 1]]).astype(int).tolist()
    x = [part["index"][at] for at in shown] if "index" in part else shown
    y, errors = ([part[key][at] for at in shown] for key in ("share", "share_se"))
    zero = Mark("guide", x[:1] + x[-1:], [0.0] * (2 if x else 0), GREY)
    if len(shown) > _MOST_DOTS:
        return [zero, Mark("cloud", x, y, colour)]
    ends = [[share - (error or 0.0), share + (error or 0.0)] for share, error in zip(y, errors, strict=True)]
    return [zero, Mark("band", [[at, at] for at in x], ends, colour), Mark("dots", x, y, colour)]
