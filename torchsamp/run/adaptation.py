"""Turns what the bins know, and the chosen parameters, into the tables and the tuning that steps use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp.engine.chain import Chain
from torchsamp.engine.step import first_cv
from torchsamp.engine.tally import OUTCOMES, WEIGHT, States
from torchsamp.errors import InputError, warn
from torchsamp.learning.grid import resampled
from torchsamp.learning.rungs import Rungs
from torchsamp.learning.step_size import ACCEPTANCE
from torchsamp.learning.surface import FreeEnergySurface, on_even_grid
from torchsamp.method.ladder import Ladder
from torchsamp.method.landscape import DRIFT, Landscape, Tuning
from torchsamp.records.profile import Array, Profile
from torchsamp.run.bin_statistics import BinStatistics
from torchsamp.run.grid_statistics import GridStatistics
from torchsamp.run.pace import Pace
from torchsamp.run.problem import Problem

#: The shape of the diffusion, with the values at which a is 1.
PLAIN = {"alpha": 0.0, "balance": 1.0}
#: What each sampler can tune beside the step size and the shape. `damping` is γΔt. Warm-up replaces these values.
OWN_PARAMETERS = {"mala": {"cap": 10.0}, "rmhmc": {"leaps": 10.0}, "rmghmc": {"damping": 0.02}}
CAP = 30.0
#: The persistent uniform goes round in about the time that the friction takes to renew the momentum. Faster, its
#: rejections would turn the replica back sooner than the friction does.
DRIFT_PER_DAMPING = 1.0
#: The two transition sets of the table `FreeEnergySurface.states`.
STATE_SETS = (-0.75, 0.75)
#: The shares of a full stride that each replica takes in turn, where some places are too stiff for a full one.
#: Every turn keeps the equilibrium, and whose turn it is never depends on the positions, so the chain stays exact.
STEP_CYCLES = ((1,), (1, 1, 1, 1 / 4), (1, 1 / 4, 1 / 16, 1 / 4), (1, 1 / 4, 1 / 16, 1 / 64, 1 / 16, 1 / 4))
STEPS_PER_TURN = 100  # enough to get some way into such a place


class Adaptation:
    """Attributes:
    parameters: the step size and the rest, as production will use them.
    free: the names of those that neither the user nor the preset has fixed.
    bias: that of production.
    cycle: the index of its cycle in `STEP_CYCLES`.
    rungs: of the ladder, if there is one.
    """

    def __init__(
        self, problem: Problem, chain: Chain, bin_stats: BinStatistics, pace: Pace, stored: Profile | None
    ) -> None:
        self.problem = problem
        self.chain = chain
        self.ranks = chain.ranks
        self.bin_stats = bin_stats
        self.stored = stored
        self.pace = pace
        self.rungs: Rungs | None = None
        self.preset, self.bias = problem.preset, problem.settings.bias or 0.0
        self.cycle = 0
        if stored:
            _check_stored(stored, bin_stats.fes.grid.periods, chain.point.cv)
            own_unit = "kT" if stored.unit == "kT" and problem.beta == 1 else problem.units["energy"]
            if stored.unit and stored.unit != own_unit and (own_unit or stored.unit == "kT"):
                warn(
                    f"the stored profile is in {stored.unit}, and the potential is not. That costs speed, though no "
                    "exactness. Give the ratio of the two units as energy_unit (--energy-unit)."
                )
        self.parameters, self.free = self._initial_parameters()
        if not self.is_plain(self.parameters):
            problem.require_hessian()
        self.diffusion_fes = bin_stats.fes  # the one that the diffusion follows
        self.use_plain_tuning(1e-3)
        chain.landscape = bin_stats.landscape(0.0)
        if problem.tempering.first:  # with all its rungs at the true temperature, so that one kernel serves throughout
            count = problem.tempering.rung_count(problem.target.dimension)
            self.use_ladder(Rungs(np.ones(count), np.zeros(count), 0.0))
        self._watch(problem.transition_sets or (0.0, 1.0), (0, 0, 0))

    def _initial_parameters(self) -> tuple[dict[str, float], list[str]]:
        settings = self.problem.settings
        names = ("step_size", "alpha", "balance", "cap", "friction", "leaps")
        fixed = {name: float(getattr(settings, name)) for name in names if getattr(settings, name) is not None}
        fixed = self.preset.fixed.get(settings.sampler, {}) | fixed
        target = self.problem.target
        if settings.diffusion == "constant" or not target.on_grid or target.stiff is not None or target.modes:
            fixed |= PLAIN | {"cap": 1.0}
        if "balance" in fixed:  # no default cap may undo it
            fixed.setdefault("cap", max(CAP, 4 * fixed["balance"], 4 / fixed["balance"]))
        tunable = {"step_size": 1e-3} | PLAIN | OWN_PARAMETERS[settings.sampler]
        if "friction" in fixed:
            del tunable["damping"]
        return {"step_size": 1e-3, "cap": CAP} | tunable | fixed, [name for name in tunable if name not in fixed]

    def is_plain(self, values: dict[str, Any]) -> bool:
        """Whether a is 1 everywhere, for all replicas."""
        shaped = self.preset.literal or any(np.any(values[name] != value) for name, value in PLAIN.items())
        return not shaped or bool(np.all(values["cap"] == 1))

    def use_plain_tuning(self, step_size: float, *, damping: float = 0.05, leaps: float = 5, bias: float = 0) -> None:
        """Move with D = I."""
        self.chain.set_plain(True)
        self.chain.tuning = plain_tuning(self.chain.point.energy, step_size, damping, leaps, bias)

    def steer(self, sums: Tensor, weighted: bool = False, rate: float = 1.0) -> None:
        """Adapt the step size to the latest sums. If `weighted`, it suits the wells, whatever the bias adds."""
        weight = sums[:, WEIGHT] if weighted else torch.ones_like(sums[:, WEIGHT])
        *outcomes, total = self.ranks.sum(torch.cat([weight @ sums[:, OUTCOMES], weight.sum()[None]])).tolist()
        scale, target = self.ranks.replicas / (total or 1), ACCEPTANCE[self.pace.sampler]
        self.pace.step = self.pace.step.update(scale * outcomes[0], scale * sum(outcomes), target, rate)

    def use_exploration_tuning(self, bias: float = 1.0) -> None:
        """Move with D = I, at the pace that warm-up has measured."""
        self.use_plain_tuning(self.pace.step.value, damping=self.pace.damping, leaps=self.pace.leaps, bias=bias)

    def use_ladder(self, rungs: Rungs) -> None:
        self.rungs = rungs
        self.chain.ladder = Ladder(*map(self.chain.lengths.new_tensor, rungs))

    def start_ladder(self, hottest: float) -> None:
        """From the energies of the replicas, who are at the true temperature."""
        point, chain = self.chain.point, self.chain
        energy = chain.landscape.beta * point.energy + chain.landscape.log_weight(point.cv, chain.tuning)
        energy, dimension = self.ranks.gather(energy).double().numpy(), self.problem.target.dimension
        self.use_ladder(Rungs.first(energy, dimension, hottest, self.problem.tempering.rung_count(dimension)))

    @property
    def allows_soft_modes(self) -> bool:
        return not self.problem.asks_for_diffusion_factor

    def use_soft_modes(self, modes: Array) -> None:
        if len(modes) or self.chain.modes:
            self.chain.modes = self.problem.as_soft_modes(modes)

    def adopt_pace(self) -> None:
        """Take production's tables, and for its parameters those that warm-up has moved with."""
        self.use_rule()
        self.place_sets()
        measured = {"step_size": self.pace.step.value, "damping": self.pace.damping, "leaps": self.pace.leaps}
        self.parameters |= {name: measured[name] for name in self.free if name in measured}

    @property
    def unbiasing(self) -> float:
        """The share of production's bias that its unbiased replicas are free of, or 0 if it swaps with none."""
        return 1.0 if self.rungs else self.bias * self.problem.chooses_bias

    def use_parameters(self, **trial: Any) -> None:
        """Move as production will, apart from the `trial` values, which may differ between replicas."""
        values = self.resolved(**trial)
        self.chain.set_plain(self.is_plain(values))
        self.chain.tuning = Tuning.of(self.chain.point.energy, **values)

    @property
    def shortest_step(self) -> float:
        """As a share of the step size."""
        return float(self._cycle.min())

    @property
    def _cycle(self) -> Array:
        return np.array(STEP_CYCLES[self.cycle], dtype=float) ** self.pace.stride_power

    def take_turn(self, turn: int) -> None:
        """Give each replica its step size for this turn of the cycle."""
        own = self._cycle[(np.arange(self.ranks.replicas)[self.ranks.own] + turn) % len(self._cycle)]
        step_size = self.chain.lengths.new_tensor(self.parameters["step_size"] * own)
        self.chain.tuning = self.chain.tuning._replace(step_size=step_size)

    def at_shortest_step(self, tuning: Tuning) -> Tensor:
        """Which replicas are. A stall at a longer step does no harm, since their turn comes."""
        return tuning.step_size < 2 * self.shortest_step * self.parameters["step_size"]

    def resolved(self, **trial: Any) -> dict[str, Any]:
        """The arguments of `Tuning.of`."""
        values = self.parameters | trial | {"bias": self.bias, "scale": 1.0}
        if "damping" in values:
            values["friction"] = values.pop("damping") / values["step_size"]
        if "friction" in values and self.problem.masses != "equal":
            values.setdefault("drift", np.minimum(DRIFT_PER_DAMPING * values["friction"] * values["step_size"], DRIFT))
        if self.preset.scale and self.problem.settings.diffusion != "constant":
            values["scale"] = self.preset.scale(self.diffusion_fes, values["alpha"], self.problem.target.dimension)
        return values

    def reported(self) -> dict[str, float]:
        """The parameters, under the names of the settings that would fix them, and κ."""
        values = {name: float(value) for name, value in self.resolved().items() if name not in ("bias", "drift")}
        values |= {"substeps": self.problem.substeps} if self.problem.substeps > 1 else {}
        return {name: value for name, value in values.items() if name != "scale"} | {"kappa": values["scale"]}

    def use_rule(self, searching: bool = False) -> None:
        """Tables for production, from the stored profile or else from the bins.

        A large a on the walls of F keeps replicas out of them. It is allowed there only within a range that the user
        chose, or while `searching`, since what seems a wall may be the flank of a barrier.
        """
        beta, fes = self.problem.beta, self.bin_stats.fes
        if not self.problem.target.on_grid:  # the biases stay as warm-up left them
            return
        if self.stored:
            fes = FreeEnergySurface(on_even_grid(self.stored, self.problem.bins, fes.profile), beta)
        self.diffusion_fes = fes
        tables = self.preset.rule(fes, bool(searching or self.stored or self.problem.ranges[0]))
        self._use_tables(fes, barrier=fes.barriers / beta, **tables)

    def choose_bias(self) -> None:
        """Where there is a barrier, flatten it whole: a crossing then costs about the same at any height."""
        if self.problem.chooses_bias:
            self.bias = float(any(tracker.count > 1 for tracker in self.bin_stats.trackers))

    def relearn(self) -> None:
        """Let the diffusion follow the bins. A bias stays as it is, or the samples' weights would not undo it."""
        assert isinstance(self.bin_stats, GridStatistics)
        self.bin_stats.read()
        if self.bias:
            self._use_rule_beside_bias()
        else:
            self.use_rule(searching=True)
        if self.preset.scale:  # κ depends on F
            self.use_parameters()

    def place_sets(self) -> None:
        """Watch the user's transition sets, or else the wells."""
        chain, sets = self.chain, self.problem.transition_sets
        if not sets and chain.reference_cv:
            sets = _two_clusters(
                *(
                    self.ranks.gather(x).double().numpy()
                    for x in (chain.reference_value(chain.point), chain.log_weight())
                )
            )
        sums = torch.stack([first_cv(chain.point), chain.point.energy], 1).cpu().double().sum(0)
        centre = (self.ranks.sum(sums) / self.ranks.replicas).tolist()
        self._watch(
            sets or (STATE_SETS if self.problem.states_are_wells else self.bin_stats.fes.transition_sets()),
            (*centre, 0),
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "bias": self.bias,
            "cycle": self.cycle,
            "rungs": self.rungs and [np.asarray(part).tolist() for part in self.rungs],
            "diffusion_fes": self.diffusion_fes.profile.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.parameters, self.bias, self.cycle = saved["parameters"], saved["bias"], saved.get("cycle", 0)
        if rungs := saved.get("rungs"):
            self.rungs = Rungs(np.array(rungs[0]), np.array(rungs[1]), rungs[2])
        self.diffusion_fes = FreeEnergySurface(Profile.from_state_dict(saved["diffusion_fes"]), self.problem.beta)

    def _use_rule_beside_bias(self) -> None:
        """All tables share one grid, which is therefore still that of the bias."""
        if self.stored:
            return
        old, fes = self.chain.landscape, self.bin_stats.fes
        lower, width = (part.reshape(-1).tolist() for part in (old.lower, old.width))
        grid = fes.grid._replace(lower=tuple(lower), width=tuple(width))
        tables = {name: resampled(table, fes.profile, grid.axes) for name, table in self.preset.rule(fes, True).items()}
        new = Landscape.of(self.chain.lengths, beta=self.problem.beta, z=grid.axes, periodic=grid.periodic, **tables)
        self.diffusion_fes, self.chain.landscape = fes, old._replace(height=new.height, offset=new.offset)

    def _watch(self, sets: tuple[float, float], centre: tuple[float, ...]) -> None:
        fes, states = self.bin_stats.fes, ()
        if self.problem.states_are_wells:
            lower, width, _, periodic = map(np.array, fes.grid)
            states = States(lower, width, periodic, fes.states())  # type: ignore[assignment, arg-type]
        self.chain.set_watch(sets, self.problem.reference_period, centre, states)

    def _use_tables(self, fes: FreeEnergySurface, **tables: Any) -> None:
        like, grid = self.chain.lengths, fes.grid
        self.chain.landscape = Landscape.of(like, beta=self.problem.beta, z=fes.z, periodic=grid.periodic, **tables)


def plain_tuning(like: Tensor, step_size: float, damping: float, leaps: float, bias: float) -> Tuning:
    drift = min(DRIFT_PER_DAMPING * damping, DRIFT)
    return Tuning.of(like, step_size=step_size, friction=damping / step_size, leaps=leaps, bias=bias, drift=drift)


def _two_clusters(values: Array, log_weight: Array) -> tuple[float, float]:
    """Transition sets for a reference CV, a tenth of the way in from the weighted medians of its best split in two."""
    order, sizes = np.argsort(values), np.arange(1, len(values))
    if not len(sizes):
        return float(values[0]), float(values[0])
    split = 1 + np.argmax(np.cumsum(values[order] - values.mean())[:-1] ** 2 / (sizes * sizes[::-1]))
    low, high = (
        np.quantile(values[part], 0.5, weights=np.exp(log_weight[part] - log_weight[part].max()), method="inverted_cdf")
        for part in np.split(order, [split])
    )
    return float(0.9 * low + 0.1 * high), float(0.1 * low + 0.9 * high)


def _check_stored(stored: Profile, periods: tuple[float | None, ...], cv: Tensor) -> None:
    if len(stored.axes) != len(periods):
        raise InputError(
            f"the stored profile has {len(stored.axes)} axes for {len(periods)} CV(s). Use a table of these CVs."
        )
    seen, values = np.isfinite(stored.free_energy).nonzero(), cv.reshape(len(cv), -1).T
    for axis, at, its_period, period, value in zip(stored.axes, seen, stored.periods, periods, values, strict=True):
        z = axis[np.unique(at)]
        if len(z) < 2 or not (np.diff(z) > 0).all():
            raise InputError("the stored profile needs F at two or more ascending values of z.")
        if (its_period is None) != (period is None) or (period and not np.isclose(its_period or 0, period, 1e-3)):
            raise InputError(
                f"the stored profile has the period {its_period} and the CV has {period}. "
                "Use a table of this CV in its units; declare a period with --periodic and --cv-range."
            )
        span = z[-1] - z[0]
        if not period and (value.max() < z[0] - span / 2 or value.min() > z[-1] + span / 2):
            raise InputError(
                f"the stored profile covers z from {z[0]:.4g} to {z[-1]:.4g}, but the CV starts near "
                f"{value.mean():.4g}. Use a table of this CV, in its units."
            )
