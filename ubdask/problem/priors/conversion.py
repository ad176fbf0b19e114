"""From what a user gives as a prior to a `Prior`."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from ubdask.errors import InputError
from ubdask.problem.parameters import Theta
from ubdask.problem.priors.base import Blocks, CorrelatedNormal, Normal, Prior, PriorFamily, Uniform, blocks_of
from ubdask.problem.priors.fixed import Constant
from ubdask.problem.priors.joint import Dirichlet, KernelEstimate, KernelMarginal, MultivariateT
from ubdask.problem.priors.quantiles import Discrete, Quantiles
from ubdask.problem.priors.stacking import Interleaved, family_of, stacked

MAX_UNKNOWNS = 100_000
# Fewer distributions than this cost little one by one.
_FEWEST_STACKED = 65


def _side_by_side(blocks: Sequence[Prior]) -> Prior:
    """Neighbours of one kind are joined, so that a long list costs a few array operations."""

    def kind(block: Prior) -> Any:
        return type(block) if type(block) in (Normal, Uniform) else id(block)

    joined: list[Prior] = []
    for key, group in groupby(blocks, kind):
        run: list[Any] = list(group)
        if key is Normal:
            joined.append(Normal(np.vstack([one.mean for one in run]), np.vstack([one.sd for one in run])))
        elif key is Uniform:
            joined.append(Uniform(np.vstack([one.lower for one in run]), np.vstack([one.upper for one in run])))
        elif len(run) > 1 and isinstance(run[0], Quantiles) and run[0].size == 1:
            joined.append(type(run[0])(run[0].frozen, len(run)))
        else:
            joined += run
    return joined[0] if len(joined) == 1 else Blocks(joined)


def is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | Mapping | set | frozenset)


def names_read(given: Any) -> tuple[str, ...]:
    """The components of θ that a prior, or a list of them, names."""
    if isinstance(given, list | tuple):
        return tuple(dict.fromkeys(name for item in given for name in names_read(item)))
    return given._reads if isinstance(given, PriorFamily) else ()


def check_size(unknowns: int) -> None:
    if unknowns > MAX_UNKNOWNS:
        raise InputError(f"the prior has {unknowns:,} unknowns, and the limit is {MAX_UNKNOWNS:,}")


def as_prior(given: Any, theta: Theta | None = None) -> Prior:
    """One prior from a SciPy distribution, a number, a `Prior`, a `PriorFamily` at `theta`, or a list of these."""
    if is_list(given):
        items = list(given)
        if not items:
            raise InputError("the prior is empty: give one distribution per unknown")
        check_size(len(items))
        return _side_by_side(_blocks_in(items, theta))
    if isinstance(given, Prior):
        return given
    if isinstance(given, PriorFamily):
        for name in set(given._reads) - set(theta or {}):
            raise InputError(f"a field's sd is {name!r}, so the function that returns it must take {name!r}")
        return given._at(theta or {})
    if isinstance(given, Real) and not isinstance(given, bool):
        if not np.isfinite(float(given)):
            raise InputError(f"an unknown cannot be held fixed at {given}")
        return Constant(float(given))
    return _joint(given) or _univariate(given() if _is_own_table(given) else given)


def _blocks_in(items: list[Any], theta: Theta | None) -> list[Prior]:
    # `[stats.norm(0, 1)] * 1000` asks SciPy its questions once.
    distinct = {id(item): item for item in items}
    stackable = {key for key, item in distinct.items() if len(items) >= _FEWEST_STACKED and family_of(item)}
    converted: dict[int, list[Prior]] = {}
    blocks, size = list[Prior](), 0
    for can_stack, group in groupby(items, lambda item: id(item) in stackable):
        run = list(group)
        if can_stack and len(run) >= _FEWEST_STACKED and any(item is not run[0] for item in run):
            blocks.append(_stack(run))
            size += len(run)
            continue
        for item in run:
            if id(item) not in converted:
                converted[id(item)] = [block for block, _ in blocks_of(as_prior(item, theta))]
            blocks += converted[id(item)]
            size += sum(block.size for block in converted[id(item)])
            if size > MAX_UNKNOWNS:
                raise InputError(f"the prior has {size:,} unknowns or more, and the limit is {MAX_UNKNOWNS:,}")
    return blocks


def _stack(items: list[Any]) -> Prior:
    parts = []
    for frozen, rows in stacked(items):
        try:
            parts.append((_univariate(frozen), rows))
        except InputError:
            for at in rows:  # to show the arguments of the one that is at fault
                _univariate(items[at])
            raise
    return parts[0][0] if len(parts) == 1 else Interleaved(parts)


def size_of(given: Any, theta: Theta) -> int:
    return 1 if family_of(given) else as_prior(given, theta).size


def _is_a(given: Any, *kinds: str) -> bool:
    """By name, since SciPy keeps most of these classes private."""
    return any(kind.__name__ in kinds for kind in type(given).__mro__)


def _is_own_table(given: Any) -> bool:
    """These hold their own numbers, so nobody freezes them."""
    return _is_a(given, "rv_histogram", "rv_sample")


def is_prior(given: Any) -> bool:
    """Whether something that can be called is a prior itself, and no function of θ."""
    return hasattr(given, "rvs") or isinstance(given, PriorFamily) or _is_a(given, "gaussian_kde")


def _joint(given: Any) -> Prior | None:
    if _is_a(given, "multivariate_normal_frozen"):
        return CorrelatedNormal(np.asarray(given.mean, dtype=float), np.asarray(given.cov, dtype=float))
    if _is_a(given, "multivariate_t_frozen"):
        return MultivariateT(np.asarray(given.loc, dtype=float), np.asarray(given.shape, dtype=float), float(given.df))
    if _is_a(given, "dirichlet_frozen"):
        alpha = np.asarray(given.alpha, dtype=float)
        if len(alpha) < 2 or not np.isfinite(alpha).all():
            raise InputError(f"a Dirichlet prior needs two or more finite numbers, not {alpha.tolist()!s:.200}")
        return Dirichlet(alpha)
    if _is_a(given, "gaussian_kde"):
        estimate = KernelEstimate(np.asarray(given.dataset, dtype=float), given.weights, given.covariance)
        return Quantiles(KernelMarginal(estimate)) if estimate.size == 1 else estimate
    return None


def _is_classic(given: Any) -> bool:
    return all(hasattr(given, name) for name in ("dist", "ppf", "isf", "support"))


def is_continuous(given: Any) -> bool:
    """Whether this is one of SciPy's univariate continuous distributions, frozen or of the newer kind."""
    modern = _is_a(given, "ContinuousDistribution", "Mixture")
    return (_is_classic(given) and hasattr(given.dist, "pdf")) or (modern and hasattr(given, "iccdf"))


def _univariate(given: Any) -> Prior:
    classic = _is_classic(given)
    is_discrete = _is_a(given.dist, "rv_discrete") if classic else _is_a(given, "DiscreteDistribution")
    if not is_continuous(given) and not is_discrete:
        raise InputError(
            "a prior must be a frozen SciPy distribution, such as stats.norm(0, 1), a Transform, a number, "
            f"or a list of them; got {type(given).__name__}"
        )
    name = given.dist.name if classic else type(given).__name__
    # By its class, since a user's own distribution may have any name.
    family = type(given.dist).__name__ if classic and type(given.dist).__module__.startswith("scipy.") else None
    with np.errstate(invalid="ignore"):
        lower, upper = given.support()
    if np.ndim(lower) > 1 or not np.size(lower):
        raise InputError(f"the prior {name} has arguments of shape {np.shape(lower)}; give numbers or flat lists")
    check_size(np.size(lower))
    arguments = [*given.args, *given.kwds.values()] if classic else []
    # Only a truncated distribution has a use for an infinite argument.
    finite = family not in ("norm_gen", "uniform_gen") or all(np.isfinite(argument).all() for argument in arguments)
    if not finite or not np.all(lower <= upper if is_discrete else lower < upper):
        raise InputError(f"the prior {name} has invalid arguments" + (f": {arguments!s:.200}" if classic else ""))
    if is_discrete:
        return Constant(float(lower)) if not np.ndim(lower) and lower == upper else Discrete(given)
    if family == "norm_gen":
        return Normal(given.mean(), given.std())
    return Uniform(lower, upper) if family == "uniform_gen" else Quantiles(given)
