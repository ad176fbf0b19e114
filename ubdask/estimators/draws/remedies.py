"""The noise to try after a finding of misfit: the run's own, with what the residuals ask for."""

from typing import NamedTuple

from ubdask.problem.noise import (
    BoxCoxNoise,
    CensoredNoise,
    CorrelatedNoise,
    GaussianNoise,
    LogNormalNoise,
    Noise,
    ProportionalNoise,
    StudentNoise,
)


class Traits(NamedTuple):
    """`scale` holds the arguments of a `BoxCoxNoise`, or is None on the data's own scale."""

    tails: bool = False
    memory: bool = False
    white: bool = False
    scale: str | None = None

    def written(self) -> str:
        """As a user would type it."""
        if self.memory:
            more = ['white="white"'] * self.white + ["degrees=4"] * self.tails
            noise = f"CorrelatedNoise({', '.join(more)})"
        else:
            noise = "StudentNoise()" if self.tails else "GaussianNoise()"
        return noise if self.scale is None else f"BoxCoxNoise({noise}, {self.scale})"


def traits_of(noise: Noise) -> Traits | None:
    """None for a noise that is no mix of these traits, such as counts or PEST's weights."""
    noise = noise.underlying
    if isinstance(noise, BoxCoxNoise):
        scale = f"power={noise.power!r}" + (f", offset={noise.offset!r}" if noise.offset else "")
        return (inner := traits_of(noise.inner)) and inner._replace(scale=scale.replace("'", '"'))
    if isinstance(noise, CorrelatedNoise):
        return Traits(noise.tails is not None, True, noise.has_white)
    if isinstance(noise, LogNormalNoise):
        return Traits(scale="power=0")
    is_plain = isinstance(noise, GaussianNoise | StudentNoise) and not noise.is_correlated
    return Traits(tails=isinstance(noise, StudentNoise)) if is_plain else None


class Remedies:
    """Each method gives the end of a finding. `lowest` is the least datum."""

    def __init__(self, noise: Noise, lowest: float):
        self._kind, self._has = noise.underlying, traits_of(noise)
        self._wanted, self._changes = self._has, 0
        self._scale = "power=0.2" if lowest > 0 else 'power=0.2, offset="offset"' if lowest == 0 else None

    @property
    def has_memory(self) -> bool:
        """Then the scores are innovations, and not residuals."""
        return bool(self._has and self._has.memory)

    def _adding(self, **traits: bool | str) -> str:
        assert self._has and self._wanted
        self._wanted, self._changes = self._wanted._replace(**traits), self._changes + 1  # type: ignore[arg-type]
        return self._has._replace(**traits).written()  # type: ignore[arg-type]

    def for_tails(self) -> str:
        if self._has is None:
            return "try a noise with heavy tails, such as StudentNoise()"
        return "give the noise fewer degrees" if self._has.tails else f"try heavy tails: {self._adding(tails=True)}"

    def for_runs(self) -> str:
        if self._has is None:
            return "Try a correlated noise, such as CorrelatedNoise()"
        if not self._has.memory:
            return f"Try {self._adding(memory=True)}"
        longer = "Fit the noise's length, or give a longer one"
        return longer if self._has.white else f"{longer}, or try {self._adding(white=True)}"

    def for_zigzags(self) -> str:
        if self._has is None or self._has.white:
            return "Fit the noise's length and its white part, or give a shorter length"
        return f"Fit the noise's length, or add white noise: {self._adding(white=True)}"

    def for_spread(self, grows: bool) -> str:
        inner = self._kind.inner if isinstance(self._kind, CensoredNoise) else self._kind
        if isinstance(inner, ProportionalNoise):
            return "Fit both the additive and the proportional part of the noise"
        if isinstance(inner, BoxCoxNoise | LogNormalNoise):
            change = "a lower power or a smaller offset" if grows else "a higher power or a larger offset"
            return f"Try BoxCoxNoise with {change}, or name either to have it fitted"
        if not grows:
            return "Give the noise a size for each series or observation"
        if self._has is None or self._scale is None:
            return "Try a noise that grows with it, such as ProportionalNoise()"
        return f"Try {self._adding(scale=self._scale)}" + ("" if self._has.memory else ", or ProportionalNoise()")

    def together(self) -> str:
        """One noise for all the findings so far, if they have named several."""
        return f". For all of these at once, try {self._wanted.written()}" if self._wanted and self._changes > 1 else ""
