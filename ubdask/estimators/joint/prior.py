"""The prior of (u, θ): θ from its hyperprior, and then u from its prior at that θ (a non-centred parameterisation)."""

import numpy as np

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.estimators.joint.hyperprior import Hyperprior
from ubdask.estimators.joint.location_scale import find_location_scale
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.priors import Prior

# About the cube root of double precision, at which a central difference's rounding and truncation balance.
_STEP = 1e-5
# Beyond this a normal tail is below the smallest double.
_REACH = 36.5


class JointPrior(Prior):
    def __init__(self, original: CheckedProblem, hyperprior: Hyperprior):
        self._original, self.hyperprior, self._unknowns = original, hyperprior, original.unknowns
        self.size = original.unknowns + len(original.names)
        self._read = [original.names.index(name) for name in original.prior_reads]
        self.median_theta = hyperprior.transform(np.zeros((len(original.names), 1)))[:, 0]
        self._typical = self._given(self.median_theta[self._read])
        self.has_density = self._typical.has_density
        is_positive = np.array([original.parameters[at].lower >= 0 for at in self._read])
        self._shortcut = find_location_scale(self._given, self._those_read, is_positive) if self._read else None

    def _those_read(self, z: Floats) -> Floats:
        every = np.zeros((len(self.median_theta), z.shape[1]))
        every[self._read] = z
        return self.hyperprior.transform(every)[self._read]

    def _given(self, read: Floats) -> Prior:
        theta = self.median_theta.copy()
        theta[self._read] = read
        prior = self._original.prior_at(named := self._original.named(theta))
        if prior.size != self._unknowns:
            raise InputError(
                f"the number of unknowns must not depend on θ, but the prior has {prior.size} at {named} and "
                f"{self._unknowns} elsewhere"
            )
        return prior

    def _unknowns_given(self, z: Floats, theta: Floats) -> Floats:
        if not self._read:
            return self._typical.transform(z)
        if self._shortcut:
            return self._shortcut.transform(z, theta[self._read])
        u = np.empty_like(z)
        distinct, which = np.unique(theta[self._read], axis=1, return_inverse=True)
        for at, read in enumerate(distinct.T):
            u[:, which.ravel() == at] = self._given(read).transform(z[:, which.ravel() == at])
        return u

    def transform(self, z: Floats) -> Floats:
        theta = self.hyperprior.transform(z[self._unknowns :])
        return np.vstack([self._unknowns_given(z[: self._unknowns], theta), theta])

    def log_density(self, u: Floats) -> Floats:
        unknowns, theta = u[: self._unknowns], u[self._unknowns :]
        given = [self._given(read).log_density(unknowns[:, [at]]) for at, read in enumerate(theta[self._read].T)]
        return np.concatenate(given) + sum(self.hyperprior.log_densities(theta).values())

    def log_densities(self, z: Floats) -> dict[str, Floats]:
        """At `transform(z)`: that of the unknowns given θ, and the hyperprior's terms."""
        joint = self.transform(z)
        u, theta = joint[: self._unknowns], joint[self._unknowns :]
        terms = self.hyperprior.log_densities(theta)
        if not self._read:
            own = self._typical.log_density(u)
        elif self._shortcut:
            own = self._shortcut.log_density(z[: self._unknowns], theta[self._read])
        else:
            own = self.log_density(joint) - sum(terms.values())
        return {"unknowns": own, **terms}

    def support(self) -> Floats:
        """An end that moves with θ is given as infinite."""
        ends = self._typical.support()
        if self._read:
            moved = self._given(self._those_read(np.linspace(0.5, 1, len(self._read))[:, None])[:, 0]).support()
            ends = np.where(moved == ends, ends, [[-np.inf], [np.inf]])
        return np.hstack([ends, np.array([[one.lower, one.upper] for one in self._original.parameters]).T])

    def out_of_reach(self, z: Floats) -> Flags:
        own = self._typical.out_of_reach(z[: self._unknowns])
        return (np.abs(z[self._unknowns :]).max(axis=0) > _REACH) | (False if own is None else own)

    def discrete(self) -> Flags:
        return np.append(self._typical.discrete(), np.zeros(len(self.median_theta), dtype=bool))

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        own, in_u = z[: self._unknowns], gradient[..., : self._unknowns]
        if not self._read:
            pulled = self._typical.pull_back(own, in_u)
        elif self._shortcut:
            pulled = self._shortcut.pull_back(own, self.hyperprior.transform(z[self._unknowns :])[self._read], in_u)
        else:
            in_u = np.broadcast_to(in_u, np.broadcast_shapes(in_u.shape, own.T.shape))
            priors = map(self._given, self.hyperprior.transform(z[self._unknowns :])[self._read].T)
            each = [prior.pull_back(own[:, [at]], in_u[..., [at], :]) for at, prior in enumerate(priors)]
            pulled = np.concatenate(each, axis=-2)
        return np.concatenate([pulled, self._through_theta(z, gradient)], axis=-1)

    def _through_theta(self, z: Floats, gradient: Floats) -> Floats:
        """The gradient in θ's own normals, which move u as well."""
        pulled = []
        for step in _STEP * np.eye(self.size, self.size - self._unknowns, -self._unknowns).T[:, :, None]:
            slopes = (self.transform(z + step) - self.transform(z - step)).T / (2 * _STEP)
            pulled.append((gradient * slopes).sum(axis=-1))
        return np.stack(pulled, axis=-1)
