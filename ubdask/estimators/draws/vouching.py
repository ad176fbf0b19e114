"""Names the quantities that a result cannot vouch for, bounds an event that was never met, and keeps a chance one."""

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.estimators.interface import Plan
from ubdask.estimators.resolution import VOUCHED_ERROR, distances_from_median, resolutions, usual_values
from ubdask.wording import some_of

# No event in n draws puts its chance under 3/n with 95% confidence: the rule of three. The error is half of that bound.
_RULE_OF_THREE = 3.0
# An estimate that is further outside 0 to 1, in its errors, belongs to something that is no chance after all.
_PLAUSIBLE = 4.0
# Of a usual value, which the mean of many samples repeats only to rounding.
_ROUNDING = 1e-12
# Of the draws, which hold half of a lognormal's mean if the sd of its log is 2.6. Unless the pilot has followed such a
# tail to its end, only a run that knows the mean to a hundredth has seen enough of it.
_FEW_DRAWS, _SHARE_IF_HEAVY = 0.005, 0.05
_MOST_NAMED = 6
DOUBTFUL = "do not quote "


def _deviations(draws: Floats, mean: Floats, knows_tails: bool) -> Floats:
    """Mean absolute ones. Where a few draws hold most of it, an error bar is likely too small, and must be smaller."""
    median = np.median(draws, axis=1)
    sizes = np.sort(distances_from_median(draws), axis=1)
    is_heavy = 2 * sizes[:, -int(np.ceil(_FEW_DRAWS * sizes.shape[1])) :].sum(axis=1) > sizes.sum(axis=1)
    return np.maximum(sizes.mean(axis=1), np.abs(mean - median)) * np.where(
        is_heavy & (not knows_tails), _SHARE_IF_HEAVY, 1.0
    )


def vouch(status: Json, posterior: Json, plan: Plan | None) -> Json:
    """The fields of `status` that this changes."""
    names, draws = list(status.get("quantities") or {}), np.array(posterior.get("quantity_draws", []), dtype=float).T
    if not names or len(draws) != len(names) or status.get("rough") or status.get("log_evidence") is None:
        return {}
    fields: Json = {key: dict(status[key]) for key in ("quantities", "quantities_se", "quantities_sd")}
    mean, error = (np.array(list(fields[key].values()), dtype=float) for key in ("quantities", "quantities_se"))
    usual = usual_values(draws)
    is_event = ~np.isnan(usual)
    overshoot = np.maximum(-mean, mean - 1)
    is_chance = np.isin(draws, (0, 1)).all(axis=1) & (overshoot <= _PLAUSIBLE * error)
    shown = np.where(is_chance, np.clip(mean, 0, 1), mean)
    is_unmet = (np.abs(mean - usual) <= _ROUNDING * np.abs(usual)) & (draws == usual[:, None]).all(axis=1)
    error = np.where(is_unmet, np.maximum(error, _RULE_OF_THREE / 2 / posterior["effective_particles"]), error)
    scales = resolutions(shown, usual, _deviations(draws, shown, plan is not None and plan.names_solves))
    # An approximate answer says of all its numbers that they are rough, but a rare event's is rougher still.
    is_doubtful = (error > VOUCHED_ERROR * scales) & (is_event | (not status.get("approximate")))

    warnings, vague = [], []
    for at, name in enumerate(names):
        if is_chance[at]:
            fields["quantities_sd"][name] = float(np.sqrt(shown[at] * (1 - shown[at])))
        if is_unmet[at]:
            fields["quantities"][name], fields["quantities_se"][name] = float(usual[at]), float(error[at])
            warnings.append(
                f"{DOUBTFUL}{name} as exactly {usual[at]:g}: no draw gave it another value, which only shows that the "
                f"chance of one is below about {2 * error[at]:.1g}"
            )
        elif shown[at] != mean[at] and not np.isnan(mean[at]):
            fields["quantities"][name] = float(shown[at])
            warnings.append(
                f"{DOUBTFUL}{name}: it is a chance, so its estimate of {mean[at]:.2g} ± {error[at]:.2g} is shown as "
                f"{shown[at]:g}. Allow more solves"
            )
        elif is_doubtful[at]:
            vague.append(name)
    if vague:
        warnings.append(
            f"{DOUBTFUL}{some_of(vague, _MOST_NAMED)}: the error is large beside the spread, as for a rare event, "
            "a heavy tail, a jump or a large mesh error, and may itself be too small. Allow more solves, with a "
            "smaller tolerance or none"
        )
    uncertain = plan.uncertain if plan and not status.get("approximate") else ()  # they have a warning already
    fields["doubtful_quantities"] = [
        name for name, doubt in zip(names, is_doubtful, strict=True) if doubt or name in uncertain
    ]
    # A run with few samples, or with an alarm, has a warning about all its numbers.
    has_verdict = status.get("reliable") or status.get("approximate") or (shown != mean)[is_chance].any()
    return fields | ({"warnings": [*status.get("warnings", []), *warnings]} if warnings and has_verdict else {})
