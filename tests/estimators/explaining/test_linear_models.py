"""Explanations of linear models, against the closed form and against pyEMU."""

import json

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support.schur import Schur, explained

NO_EMULATOR = {"options": {"emulator": "off"}, "samples": 8, "seed": 1}


def misses(found, right):
    """The largest gap in each part."""
    count, half = len(right.design), len(right.prior) // 2
    worth, influence = found.worth["q"], found.influence["q"]
    best = np.array(worth["best"]["index"]) - count
    pairs = {
        "contraction": (found.contraction["share"], right.contraction()),
        "worth": (worth["share"], [right.worth([gap]) for gap in range(len(right.gaps))]),
        "best": (worth["best"]["share"], [right.worth(best[: at + 1]) for at in range(len(best))]),
        "influence": (influence["share"], [right.influence(at) for at in range(count)]),
        "shift": (influence["shift"], [right.shift(at) for at in range(count)]),
        "all data": (influence["by_group"]["share"], right.influence(range(count))),
        "knowing": (
            found.variance_by_group["q"]["share"],
            [right.knowing(members) for members in np.split(np.arange(len(right.prior)), [half])],
        ),
    }
    return {name: np.abs(np.subtract(*pair)).max() for name, pair in pairs.items()}


@pytest.mark.parametrize(
    ("unknowns", "observations", "settings"),
    [
        (4, 3, {"samples": 8, "seed": 1, "options": {"emulator": "on"}}),
        (6, 4, NO_EMULATOR),
        pytest.param(300, 20, {"solves": 500, "seed": 1}, marks=pytest.mark.system),
    ],
)
def test_a_run_of_a_linear_model_agrees_with_the_closed_form(unknowns, observations, settings):
    right = Schur.random(unknowns, observations, 6, 0.05)
    found = ubdask.explain(ubdask.estimate(right.problem(), **settings))
    assert max(misses(found, right).values()) < 0.05 and found.approximate == (unknowns == 300)
    ratios = right.signal_to_noise()
    assert found.contraction["informed_directions"] == (ratios > 1).sum()
    assert found.contraction["degrees_of_freedom"] == pytest.approx((ratios / (1 + ratios)).sum(), abs=0.05)
    right.sd = 0.5
    assert sum(miss > 0.05 for miss in misses(found, right).values()) >= 4


@pytest.mark.system
def test_with_fewer_solves_than_unknowns_a_forecast_is_explained_and_a_sum_of_unknowns_is_warned_of():
    right = Schur.random(400, 20, 10, 1.0)
    right.gaps[-1] = right.forecast
    quantities = {"q": lambda u, predicted: predicted[:, -1], "sum": lambda u: u @ right.forecast}
    found = ubdask.explain(ubdask.estimate(right.problem(quantities=quantities), solves=300, seed=1))
    exact = [right.worth([gap]) for gap in range(10)]
    assert found.worth["q"]["share"] == pytest.approx(exact, abs=0.05) != found.worth["sum"]["share"]
    assert found.influence["q"]["share"] == pytest.approx([right.influence(at) for at in range(20)], abs=0.05)
    assert (abs(np.subtract(found.worth["sum"]["share"], exact)) < 3 * np.array(found.worth["sum"]["share_se"])).all()
    assert any("worth and influence for sum," in warning for warning in found.warnings)


def test_the_best_few_are_greedy_and_a_twin_of_the_first_is_not_the_second():
    right = Schur.random(8, 2, 6, 0.05)
    first = np.argmax([right.worth([gap]) for gap in range(6)])
    right.gaps[first - 1] = 0.99 * right.gaps[first]
    found, chosen = explained(right, 200).worth["q"], []
    for _ in range(3):
        chosen.append(max(set(range(6)) - set(chosen), key=lambda gap: right.worth([*chosen, gap])))
    assert (
        found["best"]["index"][:3] == [2 + gap for gap in chosen] != (2 + np.argsort(found["share"])[:-4:-1]).tolist()
    )


def test_overfitting_is_taken_off_and_the_errors_cover_where_no_draws_can_be_matched():
    """With 60 unknowns and 100 draws there are no normals, so every share is a plain regression's."""
    right = Schur.random(60, 3, 40, 1.0)
    worth, knowing = np.array([right.worth([gap]) for gap in range(40)]), right.knowing(np.arange(30))
    runs = [explained(right, 100, seed) for seed in range(16)]
    shares, errors = (np.array([run.worth["q"][key] for run in runs]) for key in ("share", "share_se"))
    assert 0.4 < np.sqrt((((shares - worth) / errors) ** 2).mean()) < 1.3
    near = np.array([run.variance_by_group["q"]["share"][0] for run in runs])
    error = near.std(ddof=1) / np.sqrt(len(runs))
    assert abs(near.mean() - knowing) < 3 * error < (1 - knowing) * 30 / 100  # which plain R² would be too high by


def test_the_luckiest_of_many_useless_outputs_is_not_promised_to_help():
    right = Schur.random(400, 2, 2000, 0.01)
    right.forecast[:200], right.gaps[:, 200:], right.design[:, 200:] = 0.0, 0.0, 0.0
    right.gaps[:, :200] = np.random.default_rng(1).standard_normal((2000, 200))
    found = explained(right, 60)
    worth = found.worth["q"]
    assert right.worth(range(5)) < 1e-9 and max(worth["best"]["share"]) < 0.05 and max(worth["share"]) > 0.1
    assert sum("by chance" in warning for warning in found.warnings) == 2
    shares, errors = (np.array(found.contraction[key][200:]) for key in ("share", "share_se"))
    assert (shares / errors).max() < 3 and shares.max() > 0.25


def test_influence_that_the_draws_cannot_resolve_is_not_given_as_if_it_were_known():
    right = Schur.random(60, 5, 1, 0.001)
    found = explained(right, 100)
    share, error = (np.array(found.influence["q"][key], dtype=float) for key in ("share", "share_se"))
    exact = np.array([right.influence(at) for at in range(5)])
    assert not (abs(share - exact) > 3 * error).any() and any("cannot tell" in each for each in found.warnings)
    assert explained(right, 200).influence["q"]["share"] == pytest.approx(exact, abs=1e-3) and exact.max() > 0.1


def test_a_product_that_the_data_fix_is_named_on_the_scale_of_logarithms():
    prior = {"k": stats.lognorm(1.0), "b": stats.lognorm(1.0), "s": stats.norm()}
    problem = ubdask.Problem(
        lambda u: np.column_stack([np.log(u[:, 0] * u[:, 1]), u[:, 2]]), prior, [0.3, 0.1], exact=True, theta=1e4
    )
    found = ubdask.explain(ubdask.estimate(problem, **NO_EMULATOR))
    assert found.contraction["scale"] == ["log10", "log10", "linear"]
    assert found.contraction["share"] == pytest.approx([0.5, 0.5, 1], abs=0.01)
    (only,) = found.contraction["confounded"]
    assert set(only["change"]) == {"k", "b"} and only["change"]["k"] == pytest.approx(-only["change"]["b"], rel=0.01)
    assert list(found.influence) == ["k", "b", "s"] and not found.worth


@pytest.mark.system
def test_it_agrees_with_schur_analysis_by_pyemu():
    pyemu = pytest.importorskip("pyemu")
    right = Schur.random(12, 5, 4, 0.1)
    unknowns, outputs = [f"p{at:02}" for at in range(12)], [f"o{at}" for at in range(10)]
    case = pyemu.pst_utils.generic_pst(unknowns, outputs)
    case.observation_data["weight"] = [10.0] * 5 + [0.0] * 5
    schur = pyemu.Schur(
        jco=pyemu.Jco(np.vstack([right.design, right.gaps, right.forecast]), outputs, unknowns),
        pst=case,
        parcov=pyemu.Cov(right.prior, unknowns),
        forecasts=["o9"],
        verbose=False,
    )
    found = ubdask.explain(ubdask.estimate(right.problem(), **NO_EMULATOR))
    base = schur.posterior_forecast["o9"]
    reduction = schur.get_parameter_summary().loc[unknowns, "percent_reduction"] / 100
    removed = schur.get_removed_obs_importance({name: [name] for name in outputs[:5]})["o9"]
    known = schur.get_par_contribution({"near": unknowns[:6], "far": unknowns[6:]})["o9"]
    added = schur.get_added_obs_importance({name: [name] for name in outputs[5:9]}, outputs[:5], 10.0)["o9"]
    pairs = [
        (found.contraction, reduction),
        (found.influence["q"], 1 - base / removed[outputs[:5]]),
        (found.variance_by_group["q"], 1 - known[["near", "far"]] / base),
        (found.worth["q"], 1 - added[outputs[5:9]] / base),
    ]
    for ours, theirs in pairs:
        assert ours["share"] == pytest.approx(theirs.to_numpy(), abs=0.05) != ours["share"][::-1]


@pytest.mark.long
def test_a_hundred_thousand_unknowns_and_outputs():
    size = 100_000
    data = np.append(np.zeros(10), np.full(size - 10, np.nan))
    problem = ubdask.Problem(
        lambda u: u + 30 * u[:, -1:] * (np.arange(size) == 500),
        stats.norm(np.zeros(size), 1),
        data,
        missing="predict",
        exact=True,
        theta=1.0,
        quantities={"q": lambda u: u[:, -1]},
    )
    z = np.random.default_rng(0).standard_normal((size, 64))
    z[:10] /= np.sqrt(2)
    found = explained(problem, z)
    assert found.worth["q"]["best"]["index"][0] == 500 and found.worth["q"]["best"]["share"][0] > 0.95
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["contraction"]["share"]) == size
