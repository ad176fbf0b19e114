"""A whole new surrogate, as the contributing page shows it: a quadratic in the inputs, fitted to one round."""

from dataclasses import dataclass

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves, inputs_at
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.solves import log_likelihood
from ubdask.estimators.surrogates.interface import Surrogate, Trained
from ubdask.estimators.surrogates.learning import EXPLORING, Learner, Learning, Learnt


def monomials(inputs):
    affine = np.column_stack([np.ones(len(inputs)), inputs])
    return (affine[:, :, None] * affine[:, None]).reshape(len(inputs), -1)


@dataclass(frozen=True)
class Quadratic(Surrogate):
    kind = "quadratic"

    coefficients: Floats

    def predict(self, inputs, level=None):
        return monomials(inputs) @ self.coefficients


@dataclass(frozen=True)
class TrainedQuadratic(Trained):
    solved: Solves

    def errors_at(self, target, inputs, level):
        guessed = self.surrogate.predict(self.solved.inputs)
        misses = log_likelihood(target, guessed) - log_likelihood(target, self.solved.outputs)
        return np.full(len(inputs), np.median(np.abs(misses)))


class QuadraticLearner(Learner):
    def step(self, target, streams, goal, earlier):
        state, solved = Learning(np.array(list(target.theta.values())), EXPLORING), goal.solved.in_order()
        if not solved.size:
            z = streams.normal(target.problem.unknowns, 40)[:, 0]
            return state.asking(Solves.wanted(0, inputs_at(target, z)), goal)
        solved = solved.select((solved.level == 0) & solved.succeeded)
        surrogate = Quadratic(np.linalg.lstsq(monomials(solved.inputs), solved.outputs)[0])
        return Learnt(state, TrainedQuadratic(surrogate, Coordinates.of(target), solved), state.theta)
