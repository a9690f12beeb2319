"""The mean gap from resampled runs."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.archive import Saved, check_axes
from jaxcd._results.batch import Batched, as_array, describe_statuses, tabulate
from jaxcd._results.decay import Decay, fit_decay
from jaxcd._results.design import Design
from jaxcd._results.gaps import (
    Probability,
    describe_gap,
    down_to_floor,
    mean_floor,
    with_floors,
)
from jaxcd._results.mean_gap import MeanGap, check_above_floor
from jaxcd._results.recording import Recording
from jaxcd._results.statistics import (
    Interval,
    as_probability,
    clopper_pearson,
    moments,
    student_factor,
)
from jaxcd._results.work import Counted, StepCost, Timed, cost_fields, cost_from
from jaxcd._status import Status
from jaxcd._trees import static, struct

# The thresholds of `reliable`; docs/resampling.md has the coverage that they give.
_FEWEST_ISLANDS = 4
_FEWEST_EFFECTIVE_RUNS = 8  # in a typical island, at the record
_MOST_VARIANCE = 0.45  # of an island's estimate, relative to its square: beyond, it is too skewed
_MOST_SPREAD = 1.5  # the same, as the islands' own scatter shows it
# Children of one parent move alike for a while, so this many runs count as one in a rare event.
_RUNS_PER_TRIAL = 4
_CLEAR_OF_NOISE = 8  # A mean that has missed rare noise is then low by less than its usual error.


# The names under which files hold the fields of `Particles`. They are part of the format.
_STORED = ("gaps", "masses", "variance", "repeats")


class Particles(NamedTuple):
    """The runs of an island at a stop, with their importance weights."""

    gaps: Any  # of each run
    weights: Any
    variance: Any  # of the island's estimate, relative to its square, that resampling has seen
    repeats: Any  # the mean over its runs


@members_with_standard_settings
@struct
class ExpectedGap(MeanGap, Batched, Counted, Saved, Timed):
    """The result of `expected_gap`: E f(x^k) - f* at each recorded step, with no bias.

    Attributes:
        optimum: f*.
        status: A `Status` code for each island.
        resampled: False if the method's state holds no key that its copies could be given, so
            that the runs stayed independent. The estimates are unbiased either way.
        method: The method's name.
    """

    optimum: Array
    status: Array
    resampled: Array
    _islands: Array  # their numbers
    _floors: Array  # of each island
    _rare_noise: Array  # For each island, the level at which rare disturbances keep the mean gap.
    _particles: Particles  # (islands, records, ...)
    _identity: dict[str, Array]
    _recording: Recording = static()
    _step_cost: StepCost = static()
    method: str = static()
    _settles: bool = static(default=True)  # Whether a small gap is known to stay small.
    _is_random: bool = static(default=True)
    _probes: int = static(default=0)  # in each island

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape[:-1]

    @property
    def steps(self) -> np.ndarray:
        """The recorded k: 0, ..., and always the last."""
        return self._recording.steps

    @property
    def islands(self) -> int:
        """The number of independent populations, whose scatter gives the standard error."""
        return self.status.shape[-1]

    @property
    def runs(self) -> int:
        """The number of runs: those asked for, rounded up to fill the islands evenly."""
        return self.islands * self._particles.gaps.shape[-1]

    @property
    def floor(self) -> Array:
        """Gaps below this are rounding noise, at the optimum or from the way there.

        Runs stop once the mean is well below it, and the mean is then given as 0.
        """
        return as_array(mean_floor(self._floors))

    @property
    def mean(self) -> Array:
        """The estimate of E f(x^k) - f*, at each recorded step."""
        return self._out(self._samples().mean(-2))

    @property
    def stderr(self) -> Array:
        """The standard error of the mean."""
        with np.errstate(all="ignore"):
            return self._out(moments(self._xp, self._samples(), len(self.batch_shape)).stderr)

    @property
    def resolved(self) -> Array:
        """Where the mean is above the floor."""
        return self._out(self._samples().mean(-2) > self._in(self.floor)[..., None])

    @property
    def effective_runs(self) -> Array:
        """How many equal runs would carry the mean as evenly as these do, at each record."""
        shares = abs(self._shares())
        with np.errstate(all="ignore"):
            shares = shares / shares.sum(-1, keepdims=True)
            return self._out(self._xp.nan_to_num(1 / (shares * shares).sum(-1)).sum(-2))

    @property
    def reliable(self) -> Array:
        """Where `interval` can be trusted. If it is false above the floor, raise `runs`.

        It is false where few runs carry an island's estimate, where the resampling so far has
        made that estimate too skewed, where the islands scatter widely, and below the floor. It is
        also false near or below the level at which rare disturbances keep the mean.
        """
        xp = self._xp
        estimates = self._samples()
        with np.errstate(all="ignore"):
            relative = estimates / estimates.mean(-2, keepdims=True)
        effective = self._in(self.effective_runs) / self.islands
        sound = effective >= _FEWEST_EFFECTIVE_RUNS
        sound &= self._in(self._particles.variance).mean(-2) <= _MOST_VARIANCE
        # Independent runs look tame once the slow ones are all gone, so a failure is for good.
        lasting = xp.cumsum(~sound, axis=-1) == 0
        sound = xp.where(xp.asarray(self.resampled)[..., None], sound, lasting)
        sound &= relative.var(-2) <= _MOST_SPREAD
        sound &= (
            estimates.mean(-2) >= _CLEAR_OF_NOISE * self._in(self._rare_noise).mean(-1)[..., None]
        )
        sound = (sound & (self.islands >= _FEWEST_ISLANDS)) | (not self._is_random)
        return self._out(sound & self._is_fine()[..., None] & xp.asarray(self.resolved))

    @property
    def evaluations(self) -> Any:
        """Block gradients that a run has evaluated up to each record, on average."""
        repeats = self._in(self._particles.repeats).mean(-2)
        return self._step_cost.gradients * (self.steps.astype(float) + repeats)

    def interval(self, level: float = 0.95) -> Interval:
        """Return a confidence interval `(low, high)` for the mean.

        Below the floor it is `(0, floor)`.

        It is Student's interval over the islands on a log scale, since their errors multiply. It
        is widened by the rounding noise, which is a sixteenth of the floor.
        """
        _, low, high = self._with_interval(self._samples(), level)
        return down_to_floor(Interval(self._out(low), self._out(high)), self.mean, self.floor)

    def failure_probability(self, eps: float, level: float = 0.95) -> Probability:
        """Return P[f(x^k) - f* > eps] at each record, as `(chance, low, high)`.

        Until runs are resampled they are independent trials, and the interval is Clopper and
        Pearson's. Afterwards it is sharpest where eps is near the gaps of the runs that carry the
        mean, however rare they are, and it widens to allow for runs that the population does not
        follow. The chance is unbiased, except that it is cut off at 1.
        """
        check_above_floor(eps, self.floor, self.floor.dtype)
        xp = self._xp
        particles = self._particles
        failed = xp.where(
            xp.isnan(self._in(particles.gaps)), xp.nan, self._in(particles.gaps) > eps
        )
        chance, low, high = self._with_interval(
            (self._in(particles.weights) * failed).sum(-1), level
        )
        # An event that n trials missed has a chance below this.
        unseen = -math.log((1 - level) / 2) * _RUNS_PER_TRIAL / self.runs
        # Where all islands follow the large gaps, and a small gap cannot grow again, Markov's
        # inequality bounds the weight of the failing runs that could have been missed.
        independent = self._in(particles.variance) == 0
        follows = ~independent.any(-2) & self._settles
        markov = xp.where(follows, self._in(self.interval(level).high) / eps, 1)
        high = xp.minimum(xp.maximum(high, chance + unseen * markov), xp.maximum(markov, chance))
        low = xp.minimum(low, xp.maximum(1 - unseen, 0))

        count = xp.nan_to_num(failed.sum((-3, -1))).astype(int)
        exact = clopper_pearson(count, self.runs, level)
        trials = independent.all(-2) & ~xp.isnan(chance)
        low = xp.where(trials, exact[0], low)
        high = xp.where(trials, exact[1], high)
        return Probability(*(self._out(xp.minimum(part, 1)) for part in (chance, low, high)))

    def decay(self, level: float = 0.95) -> Decay:
        """Return whether the mean falls linearly or as a power law, with the rate or the exponent.

        It looks at the steps at which the mean is reliable and well above the floor, and mostly at
        their last three quarters. The interval allows for sampling error, and for a law that is
        still settling. The kind is `"unclear"` if there are too few steps, records or runs to tell,
        or if the fall follows neither law. Its print says which.

        Examples:
            >>> import jax, jaxcd
            >>> mean = jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 1000, 1000)
            >>> mean.decay().kind, round(float(mean.decay().estimate), 3)
            ('linear', 0.015)
        """
        steps = self.steps.astype(float)
        factor = student_factor(self.islands, level)
        xp = self._xp
        last = self._last_clear_record()
        left_out = (self._clear_of_floor() & (np.arange(len(steps)) > last[..., None])).any(-1)
        with np.errstate(all="ignore"):
            found = fit_decay(xp, steps, self._samples(), last, factor, left_out & self._is_fine())
        numbers = {name: self._out(getattr(found, name)) for name in ("estimate", "low", "high")}
        return dataclasses.replace(found, **numbers)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return plain NumPy arrays, with the 95% interval.

        To keep the result itself, use `save`.
        """
        names = ("steps", "mean", "stderr", "reliable", "evaluations")
        arrays = {name: getattr(self, name) for name in names} | self.interval()._asdict()
        return {name: np.array(array) for name, array in arrays.items()}

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each recorded step."""
        return tabulate(self, ExpectedGap.to_dict).rename(columns={"steps": "step"})

    @property
    def _dtype(self) -> Any:
        return self._floors.dtype

    def _shares(self) -> Any:
        return self._in(self._particles.weights) * self._in(self._particles.gaps)

    def _samples(self) -> Any:
        return self._shares().sum(-1)

    def _is_fine(self) -> Any:
        return (self._xp.asarray(self.status) == int(Status.SUCCESS)).all(-1)

    def _is_surely_at_floor(self) -> Any:
        return ~self._xp.asarray(self.resolved) & self._is_fine()[..., None]

    def _all_evaluations(self) -> float:
        """An island stops at the floor, between two records. Its probes take steps too."""
        going = np.asarray(self._particles.gaps).any(-1)
        worked = np.diff(self.evaluations) @ (going[:, 1:].sum(0) + going[:, :-1].sum(0)) / 2
        return float(worked) * (self.runs / self.islands + self._probes)

    def _with_interval(self, estimates: Any, level: float) -> tuple[Any, Any, Any]:
        xp = self._xp
        factor = student_factor(self.islands, as_probability("level", level))
        with np.errstate(all="ignore"):
            mean, stderr, _ = moments(xp, estimates, len(self.batch_shape))
            reach = xp.exp(factor * stderr / xp.where(mean == 0, 1, abs(mean)))
        return mean, mean / reach, mean * reach

    def _describe(self) -> str:
        resolved = np.asarray(self.resolved)
        at = len(self.steps) - 1
        floor = ""
        if resolved.any() and not resolved[at] and np.isfinite(float(self.mean[at])):
            at = int(np.flatnonzero(resolved)[-1])
            floor = f", then below the rounding floor {float(self.floor):.1e}"
        decay = self.decay()
        law = "" if decay.kind == "unclear" else f"; the fall is {decay._describe()}"
        return (
            f"ExpectedGap({self.method}, {self.runs} runs in {self.islands} islands, "
            f"{describe_gap(self, at)} at k={self.steps[at]}{floor}, "
            f"{describe_statuses(self.status)}{law})"
        )

    def _design(self) -> Design:
        return Design(
            self._recording, self.method, self._identity, {}, True, False, self.floor.dtype
        )

    def _joined(self, other: "ExpectedGap") -> "ExpectedGap":
        """Return this result together with the other islands of the same study."""
        order = np.argsort(np.concatenate([self._islands, other._islands]))
        status, islands, floors, noise, particles = jax.tree.map(
            lambda *parts: as_array(np.concatenate(parts)[order]),
            *(
                (part.status, part._islands, part._floors, part._rare_noise, part._particles)
                for part in (self, other)
            ),
        )
        joined = dataclasses.replace(
            self,
            status=status,
            _islands=islands,
            _floors=floors,
            _rare_noise=noise,
            _particles=particles,
        )
        return joined._timed_as_both(self, other)

    def _to_fields(self) -> dict[str, Any]:
        return dict(zip(_STORED, self._particles, strict=True)) | {
            "optimum": self.optimum,
            "floor": self.floor,
            "floors": self._floors,
            "rare_noise": self._rare_noise,
            "status": self.status,
            "resampled": self.resampled,
            "islands": self._islands,
            "identity": self._identity,
            "steps": self.steps,
            **cost_fields(self._step_cost),
            "method": self.method,
            "seconds": self.seconds,
            "settles": self._settles,
            "is_random": self._is_random,
            "probes": self._probes,
        }

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "ExpectedGap":
        fields = with_floors(fields, fields["floor"], fields["floor"].dtype)
        islands = fields["status"].shape
        records = dict.fromkeys(_STORED, (*islands, len(fields["steps"])))
        fields = {"rare_noise": as_array(np.zeros(islands, fields["floor"].dtype))} | fields
        check_axes(fields, records | dict.fromkeys(("islands", "floors", "rare_noise"), islands))
        return cls(
            **{name: fields[name] for name in ("optimum", "status", "resampled", "method")},
            _islands=fields["islands"],
            _floors=fields["floors"],
            _rare_noise=fields["rare_noise"],
            _particles=Particles(*(fields[name] for name in _STORED)),
            _identity=fields["identity"],
            _recording=Recording(fields["steps"]),
            _step_cost=cost_from(fields),
            _settles=fields.get("settles", True),
            _is_random=fields.get("is_random", True),
            _probes=fields.get("probes", 0),
        )._timed(fields["seconds"])
