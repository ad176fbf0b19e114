"""Likelihoods: how the data scatter about a model's prediction. Each is fully normalised."""

from ubdask.problem.noise.base import Noise, UserNoise
from ubdask.problem.noise.box_cox import BoxCoxNoise
from ubdask.problem.noise.censored import CensoredNoise
from ubdask.problem.noise.correlated import CorrelatedNoise
from ubdask.problem.noise.gaps import NoiseWithGaps
from ubdask.problem.noise.gaussian import GaussianNoise
from ubdask.problem.noise.independent import LogNormalNoise, PoissonNoise, ProportionalNoise, StudentNoise

__all__ = [
    "BoxCoxNoise",
    "CensoredNoise",
    "CorrelatedNoise",
    "GaussianNoise",
    "LogNormalNoise",
    "Noise",
    "NoiseWithGaps",
    "PoissonNoise",
    "ProportionalNoise",
    "StudentNoise",
    "UserNoise",
]
