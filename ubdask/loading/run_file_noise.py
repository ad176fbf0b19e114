"""The noise of a run file, from its table."""

from typing import Any

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.loading.toml_tables import plain_key
from ubdask.problem.noise import (
    BoxCoxNoise,
    CensoredNoise,
    CorrelatedNoise,
    GaussianNoise,
    LogNormalNoise,
    Noise,
    PoissonNoise,
    ProportionalNoise,
    StudentNoise,
)
from ubdask.wording import suggestion

_NOISES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "gaussian": (GaussianNoise, ("precision", "sd")),
    "student": (StudentNoise, ("precision", "degrees")),
    "poisson": (PoissonNoise, ("exposure",)),
    "lognormal": (LogNormalNoise, ("sd",)),
    "proportional": (ProportionalNoise, ("additive", "proportional")),
    "correlated": (CorrelatedNoise, ("sd", "length", "coefficient", "white", "degrees", "along", "groups")),
}
_OTHER_NAMES = {"normal": "gaussian", "student_t": "student", "log_normal": "lognormal"}


def make_noise(table: Json, sd: Floats | None) -> Noise:
    arguments = dict(table)
    kind = plain_key(arguments.pop("kind", "gaussian"))
    kind = _OTHER_NAMES.get(kind, kind)
    if kind not in _NOISES:
        raise InputError(f"unknown noise {kind!r}{suggestion(kind, _NOISES)}: give one of {', '.join(_NOISES)}")
    make, keys = _NOISES[kind]
    limits = {key: arguments.pop(key) for key in ("lower", "upper") if key in arguments}
    scale = {key: arguments.pop(key) for key in ("power", "offset") if key in arguments}
    if scale and kind == "poisson":
        raise InputError(f"poisson noise has no {' or '.join(scale)}: only continuous noise can have a Box-Cox scale")
    for key in arguments.keys() - set(keys):
        raise InputError(f"{kind} noise has no {key}; it takes {' and '.join(keys)}")
    if sd is not None:
        if kind != "gaussian":
            raise InputError(f"sd in [data] goes with gaussian noise, not {kind}")
        if scale:
            raise InputError(
                "sd in [data] is in the data's units, so it cannot go with a power or an offset in [noise]"
            )
        arguments["covariance"] = sd**2
    noise = BoxCoxNoise(make(**arguments), **scale) if scale else make(**arguments)
    return CensoredNoise(noise, **limits) if limits else noise
