"""The whole explanation as JSON, with how each part was found and what may bias it."""

from dataclasses import replace

import numpy as np

from ubdask.arrays import Flags, Floats, Integers, Json, plain
from ubdask.estimators.draws.baseline import Baseline
from ubdask.estimators.draws.weighted import WeightedDraws
from ubdask.estimators.explaining.cavity import Cavities
from ubdask.estimators.explaining.contraction import by_chance, confounded, contraction, count_directions
from ubdask.estimators.explaining.influence import influence
from ubdask.estimators.explaining.jackknife import Estimate
from ubdask.estimators.explaining.sample import Accuracy, Sample, members_of, of_correlation
from ubdask.estimators.explaining.sources import by_group, made_of
from ubdask.estimators.explaining.worth import Candidates, assumed_noise
from ubdask.wording import plural, some_of

# A share lies between 0 and 1, so with a larger error it says nothing. Then the smallest miss that is worth a warning.
_MOST_ERROR, _NOTABLE = 0.3, 0.05
_MOST_GROUPS, _LUCKY = 100, 0.15
# In posterior sds, for a shift that is smaller than its error.
_MOST_SHIFT_ERROR = 1.0
_EXACT = "The model is linear, so sampling adds nothing, and the errors overstate."
_NOISE_FROM = {
    "own": "the noise model's own",
    "group": "the median of its group's observations",
    "all": "the median of all the observations, whatever their units",
    "none": "none, since the likelihood does not give its size",
}


def explain_draws(
    draws: WeightedDraws, baseline: Baseline, accuracy: Accuracy, unknowns: list[str], quantities: list[str]
) -> Json:
    """Every quantity must vary among the draws."""
    with np.errstate(all="ignore"):
        warnings: list[str] = []
        sample = _allowing_for_slopes(Sample.of(draws, baseline, accuracy), draws.outputs, quantities, warnings)
        narrowed, ahead = sample.matched() if baseline.is_gaussian else (sample, sample)
        cavities = None if sample.axes is None else Cavities(sample, sample.axes)
        is_determined = not np.ptp(draws.theta, axis=0).any()
        return {
            "contraction": _contraction(narrowed, baseline, cavities, unknowns, warnings),
            "worth": _worth(ahead, baseline, quantities, warnings),
            "influence": _influence(sample, baseline, cavities, quantities, warnings),
            "variance_by_group": _sources(sample, baseline, is_determined, quantities, warnings),
            "warnings": warnings,
        }


def _allowing_for_slopes(sample: Sample, outputs: Floats, quantities: list[str], warnings: list[str]) -> Sample:
    """A linearisation counts the slopes that it has not learnt as noise. That keeps the covariances among outputs,
    and loses those with the unknowns, and so with any quantity that is not made of outputs.
    """
    accuracy = sample.accuracy
    if not accuracy.unlearnt:
        return sample
    is_apart = ~made_of(sample, outputs)
    also = [name for name, flag in zip(quantities, is_apart, strict=True) if flag]
    warnings.append(
        "the solves were too few to learn every unknown's effect. So contraction may be far too low, most of all for "
        "the few unknowns that matter most in a large group, and so may the groups' shares of a variance"
        + (f". So may worth and influence for {_some(also)}, unless the solver gives it as an output" if also else "")
    )
    doubts = np.hypot(accuracy.correlations, is_apart * accuracy.unlearnt)
    return replace(sample, accuracy=accuracy._replace(correlations=doubts))


def _shares(value: Floats, error: Floats, least: float = 0.0) -> Json:
    is_known = error <= _MOST_ERROR
    value, error = (np.where(is_known, each, np.nan) for each in (np.clip(value, least, 1.0), error))
    return {"share": plain(value), "share_se": plain(error)}


def _outputs(baseline: Baseline, places: Integers, others: dict[int, str]) -> Json:
    """Outputs with no labels go by the `others` names, or else by their index."""
    labels, index = baseline.output_names, places.tolist()
    return {"names": [labels[at] if labels else others.get(at, f"output[{at}]") for at in index], "index": index}


def _contraction(
    sample: Sample, baseline: Baseline, cavities: Cavities | None, names: list[str], warnings: list[str]
) -> Json:
    found = contraction(sample, baseline)
    directions = count_directions(sample, cavities)
    if lacking := int(np.isnan(found.value).sum()):
        warnings.append(
            f"no contraction is given for {plural(lacking, 'unknown')} with no known, finite prior variance"
        )
    if not sample.is_matched and len(names) > 1:
        warnings += _by_chance(by_chance(sample), "a contraction", plural(len(names), "unknown"))
    if directions["informed_directions"] is None:
        warnings.append("the draws are too few, or the directions too many, to count those that are informed")
    method = (
        "1 less the draws' variance over the prior's, in log10 where the prior is on that scale. A direction "
        "is informed if the data halve its variance, so one near that line may count or not. Confounded changes are "
        f"sought among the {plural(len(baseline.combined), 'unknown')} most narrowed, and only straight ones are found."
    )
    return {
        "names": names,
        "share": plain(found.value),
        "share_se": plain(found.error),
        "scale": np.where(np.broadcast_to(baseline.is_log, len(names)), "log10", "linear").tolist(),
        **directions,
        "confounded": confounded(sample, baseline, found, names),
        "method": f"{method} {_EXACT}" if sample.is_matched else method,
    }


def _measurable(itself: Flags, at: int, has_data: Flags) -> Flags:
    """Quantities are what is forecast, and not what can be measured. A PEST case may make every gap a quantity."""
    choices = (~itself.any(axis=0), ~itself[at] & has_data)
    return next((np.asarray(flags) for flags in choices if flags.any()), ~itself[at])


def _worth(sample: Sample, baseline: Baseline, quantities: list[str], warnings: list[str]) -> Json:
    places = np.flatnonzero(~sample.is_observed)
    if not len(places):
        return {}
    noise_sd, sources = assumed_noise(baseline, sample.is_observed)
    assumed = "; ".join(
        f"{_NOISE_FROM[key]} ({plural(int(on.sum()), 'output')})" for key, on in sources.items() if on.any()
    )
    scored = f"each share is of all so far. {_EXACT}" if sample.is_matched else "scored on other draws."
    method = (
        "From the draws' covariances, less their overfitting, and any evident curve. A measurement's noise is taken "
        f"to be independent and normal, and its sd is {assumed}. The best few are chosen one by one, and {scored}"
    )
    candidates, group = Candidates(sample, noise_sd), np.broadcast_to(baseline.output_group, len(sample.is_observed))
    itself, has_data = candidates.that_are(sample.quantities), np.isin(group[places], group[sample.is_observed])
    doubts, worth, curved = np.broadcast_to(sample.accuracy.correlations, len(quantities)), {}, []
    own_names = {int(places[gap]): quantities[at] for at, gap in zip(*np.nonzero(itself), strict=True)}
    for at, (name, quantity) in enumerate(zip(quantities, sample.quantities.T, strict=True)):
        alone = candidates.alone(quantity)
        missed = 0 * alone.value if sample.is_matched else candidates.missed_by_a_line(quantity)
        chosen, together = candidates.together(quantity, _measurable(itself, at, has_data))
        together = together.allowing(of_correlation(together.value, doubts[at]), np.maximum.accumulate(missed[chosen]))
        alone = Estimate(alone.value + missed, alone.error).allowing(
            of_correlation(alone.value, doubts[at]), missed / 3
        )
        curved += [name] if missed.max() > _NOTABLE else []
        worth[name] = (
            _outputs(baseline, places, own_names) | _shares(*alone) | {"noise_sd": plain(noise_sd), "method": method}
        )
        worth[name]["best"] = _outputs(baseline, places[chosen], own_names) | _shares(*together)
    if not sample.is_matched:
        chance = -np.expm1(-2 * np.log(len(places)) / sample.accuracy.effective)
        warnings += _by_chance(chance, "a worth", plural(len(places), "output"))
    if curved:
        warnings.append(
            f"some outputs bear on {_some(curved)} along a curve. Their worth allows for that roughly, but the "
            "best few together are chosen and scored as if it were a line"
        )
    if "none" in sources and sources["none"].any():
        warnings.append("the likelihood does not give the noise's size, so the worth is that of exact measurements")
    return worth


def _influence(
    sample: Sample, baseline: Baseline, cavities: Cavities | None, quantities: list[str], warnings: list[str]
) -> Json:
    if not quantities:
        return {}
    if not sample.has_noise:
        warnings.append("no influence is given, since the likelihood is not a product of one for each observation")
        return {}
    groups = members_of(baseline.output_group, baseline.output_group_names, sample.is_observed)
    if len(groups) > _MOST_GROUPS:
        warnings.append(f"of {len(groups):,} groups of observations, the {_MOST_GROUPS} of most leverage are given")
        kept = set(sorted(groups, key=lambda name: -sample.leverages[groups[name]].sum())[:_MOST_GROUPS])
        groups = {name: members for name, members in groups.items() if name in kept}
    (share, shift), (share_se, shift_se) = influence(sample, cavities, list(groups.values()), baseline.parabola_miss)
    is_known, count = share_se <= _MOST_ERROR, len(sample.pulls)
    has_shift = is_known & (shift_se < np.maximum(np.abs(shift), _MOST_SHIFT_ERROR))
    shift, shift_se = (np.where(has_shift, each, np.nan) * sample.sds for each in (shift, shift_se))
    unknown = ~has_shift.all(axis=1)
    counts = {"observation": int(unknown[:count].sum()), "group": int(unknown[count:].sum())}
    if lacking := " and ".join(plural(number, noun) for noun, number in counts.items() if number):
        warnings.append(f"these draws cannot tell all the influence of {lacking}, and what they cannot is not given")
    if not baseline.is_gaussian:
        warnings.append(
            "each observation's influence takes its log-likelihood for a parabola, which this noise's is not"
        )
    method = (
        "Each is left out in turn, at the same θ: by reweighting the draws where that works, and otherwise by Schur's "
        "complement of a linear fit to them. A mode that only leaving it out would open is not seen."
    )

    def part(rows: slice, at: int) -> Json:
        moved = {"shift": plain(shift[rows, at]), "shift_se": plain(shift_se[rows, at])}
        return _shares(share[rows, at], share_se[rows, at], least=-np.inf) | moved

    observed = _outputs(baseline, np.flatnonzero(sample.is_observed), {})
    return {
        name: observed
        | part(slice(count), at)
        | {"by_group": {"names": list(groups)} | part(slice(count, None), at), "method": method}
        for at, name in enumerate(quantities)
    }


def _sources(
    sample: Sample, baseline: Baseline, is_determined: bool, quantities: list[str], warnings: list[str]
) -> Json:
    if not quantities:
        return {}
    everyone = np.ones(sample.unknowns.shape[1], dtype=bool)
    groups = members_of(baseline.unknown_group, baseline.unknown_group_names, everyone)
    names, (value, error), bounds = by_group(sample, groups, is_determined)
    if len(names) < len(groups):
        warnings.append(f"of {len(groups):,} groups of unknowns, the {len(names)} that matter most are given")
    if bounds:
        warnings.append(
            f"there are too few draws for all the unknowns of {_some(bounds)}. Their share of a variance is that of "
            "their principal components, which is a lower bound, and is not given if it may be far too low"
        )
    method = (
        "By linear regression on the group's draws, less its overfitting. Groups that the data tie together share "
        "variance, so the shares need not add up to 1."
    )
    return {
        name: {"names": names, **_shares(value[:, at], error[:, at]), "method": method}
        for at, name in enumerate(quantities)
    }


def _by_chance(largest: float, what: str, among: str) -> list[str]:
    """Each error is right for one share, and too small for the largest of many."""
    return [f"among {among}, these few draws can give {what} of {largest:.0%} by chance"] if largest > _LUCKY else []


def _some(names: list[str]) -> str:
    return some_of(names, 3)
