"""The default method's plans as formats 1 to 4 stored them, brought to today's JSON. Their samples stay the same."""

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.levels.mesh_errors import MeshErrors
from ubdask.estimators.sampling import allowances as kinds
from ubdask.estimators.smc.shapes import Shapes

# The normal with heavy tails that is most like a logistic distribution.
_LOGISTIC_WIDTH, _LOGISTIC_TAIL_WEIGHT = 1.6, 0.35
_OF_LEVELS = kinds.RareLevels.kind, kinds.MovingEdge.kind


def upgraded(saved: Json) -> Json:
    return _with_emulator(dict(saved)) if "emulator" in saved else _on_solver(dict(saved))


def _recipe(old: Json) -> Json:
    """Format 1 started from logistic components. Any proposal is unbiased, so a like one takes their place."""
    if "shapes" in (proposal := old["start"]):
        return old
    means, scales = (decode(Floats, proposal[name])[:-1] for name in ("means", "scales"))
    shapes = encode(Shapes.straight(means, _LOGISTIC_WIDTH * scales))
    kept = {name: proposal[name] for name in ("rotation", "shares", "reach")}
    return {**old, "start": {**kept, "shapes": shapes, "flare": _LOGISTIC_TAIL_WEIGHT}}


def _on_solver(saved: Json) -> Json:
    doubt, fitted = np.atleast_2d(decode(Floats, saved.pop("doubt"))), saved["expected"]["shape"][0]
    allowances = [
        encode(kinds.RareLevels(doubt, saved.pop("doubt_ratio"), fitted)),
        encode(kinds.MovingEdge(saved.pop("sliver"), saved.pop("sliver_ratio", 0.35))),
        encode(kinds.Damping()),
    ]
    if audit := saved.pop("audit", None):
        allowances.append({"kind": kinds.HeavyWeights.kind, "weights": audit["weights"], "masses": audit["masses"]})
    if floor := saved.pop("floor", None):
        allowances.append({"kind": kinds.FiniteDifferences.kind, "errors": floor})
    if excursions := saved.pop("excursions", None):
        allowances.append({"kind": kinds.FarTails.kind, **excursions})
    first, shifts = saved.pop("first_level", 0), decode(Floats, saved.pop("shifts", None))
    if shifts is not None and len(shifts) > 1:
        saved["mesh_errors"] = encode(MeshErrors(tuple(range(first, first + len(shifts))), shifts))
    recipes = {name: _recipe(saved[name]) for name in ("recipe", "level_recipe")}
    return {"samples_foreseen": 256, **saved, **recipes, "allowances": allowances}


def _with_emulator(saved: Json) -> Json:
    """It held the plan for its emulator alone, which today's is made from."""
    free, emulator, decay = _on_solver(dict(saved.pop("free"))), saved.pop("emulator"), saved.pop("decay")
    fitted = np.outer(decode(Floats, saved.pop("level_errors")), decode(Floats, free["scales"]))
    beyond = np.sqrt(1 - decay**2) * decode(Floats, saved.pop("extrapolation_error"))
    allowances = [each for each in free["allowances"] if each["kind"] not in _OF_LEVELS] + [
        encode(kinds.RareLevels(np.vstack([fitted, beyond]), decay)),
        encode(kinds.SurrogateError(saved.pop("error"))),
        encode(kinds.HiddenJump(saved.pop("rough_mass"))),
    ]
    if frontier := saved.pop("frontier", None):
        allowances.append({"kind": kinds.SurrogateGuesses.kind, **frontier})
    if saved.get("edge"):
        saved["edge"] = {**saved["edge"], "coordinates": emulator["coordinates"]}
    surrogate = {"surrogate": {"kind": "process", **emulator}, "allowances": allowances}
    return free | {"free_recipe": None, "corrections": None, "mesh_errors": None} | saved | surrogate
