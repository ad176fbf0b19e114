"""The pilot's stage for a posterior that no proposal fits well: islands then anneal from the best proposal there is."""

from dataclasses import replace

import numpy as np

from ubdask.estimators.failures.verdict import zero_everywhere
from ubdask.estimators.interface import Goal
from ubdask.estimators.proposals.findings import Findings, solves_allowed
from ubdask.estimators.proposals.refitting import REFIT_PROGRESS, REFIT_SHARE, assemble, reach_of, refit
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.shapes import Shapes
from ubdask.estimators.smc.tempering import anneal, rejuvenate
from ubdask.estimators.smc.weight_diagnostics import WeightDiagnostics
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# Enough to tell an effective share to a few percent. Each temperature keeps over half, since islands are far smaller.
_PARTICLES, _KEPT_SHARE = 256, 0.6
# Two rounds agree if their log evidences are this close, which leaves room for a population's own noise.
_MOST_ROUNDS, _SETTLED_EVIDENCE = 10, 0.5
# The stage's solves, with a vjp and without. A Hamiltonian move takes many, where a pCN move takes one.
_MOST_GUIDED_SOLVES, _MOST_SOLVES = 4e6, 5e5
# A refit is to the states of so many sweeps, since one population is too few for a covariance of many axes.
_SWEEPS = 6

UNSETTLED = (
    "annealing did not settle: each better proposal still changed the log evidence, so islands do not reach the "
    "whole posterior. Narrower priors help, and so does giving the problem vjp="
)


def _straightened(proposal: Mixture) -> Mixture:
    """A Hamiltonian move's guide knows nothing of bends."""
    shapes = Shapes.straight(proposal.shapes.means, proposal.shapes.scales)
    return replace(proposal, shapes=shapes) if proposal.shapes.is_bent else proposal


def anneal_once(target: Target, found: Findings, goal: Goal, streams: Streams) -> Findings:
    """Refit the proposal to an annealed population, until two in a row agree on the evidence."""
    assert found.proposal
    model, guided = found.log_posterior(target).target, found.trusts_vjp
    proposal = _straightened(found.proposal) if guided else found.proposal
    population = anneal(model, proposal, found.level, _PARTICLES * (1 if guided else 2), streams, guided, _KEPT_SHARE)
    if population is None:
        raise zero_everywhere(target, "the pilot's draws", found.level)
    before, stages = found.diagnostics, len(found.stages)
    diagnostics = WeightDiagnostics(population.log_evidence, 1.0, 0.0, population.z.shape[1], np.zeros(0), np.zeros(0))
    cloud = population.z[:, np.argsort(streams.fork("order").bits(1, population.z.shape[1]).ravel())]
    found = replace(found, proposal=proposal, diagnostics=diagnostics, cloud=cloud, stages=population.stages)
    agrees = before is not None and abs(before.log_evidence - diagnostics.log_evidence) < _SETTLED_EVIDENCE
    if not proposal.informed:  # the prior, which is not refitted
        return (found if agrees or before is None else found.alarmed(UNSETTLED)).ended()
    agrees = agrees and population.mixes
    if agrees and found.rounds > 1 and len(population.stages) > REFIT_PROGRESS * stages:
        return found.ended()
    allowed = solves_allowed(goal, _MOST_GUIDED_SOLVES if guided else _MOST_SOLVES, REFIT_SHARE)
    if found.rounds >= _MOST_ROUNDS or found.stage_solves >= allowed:
        return (found if agrees else found.alarmed(UNSETTLED)).ended()
    z, log_ratio, last, states = population.z, population.log_ratio, population.stages[-1], []
    for sweep in range(_SWEEPS):
        z, log_ratio, last, _ = rejuvenate(model, proposal, last, z, log_ratio, streams.fork("sweep", sweep))
        states.append(z)
    z = np.hstack(states)
    shapes, masses = refit(proposal, z, np.full(z.shape[1], 1 / z.shape[1]), dependent=2.0)
    return replace(found, proposal=assemble(proposal.rotation, shapes, masses, max(proposal.reach, reach_of(z))))
