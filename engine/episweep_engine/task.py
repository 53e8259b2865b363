"""What the engine offers its callers: a job that turns a block of inputs into arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .inputs import Array, Inputs
from .model import Model, Series

TRAJECTORY_FLOOR = 1e-3
"""A judgement: under this share of its largest value, a kept state's accuracy is absolute and not
relative."""


@dataclass(frozen=True)
class Settings:
    """The keywords that can change an answer. A task checks those that it reads."""

    keep: tuple[str, ...] = ()
    """Trajectories: "all", or names; a stratified name stands for all its entries."""
    times: tuple[float, ...] = ()
    """Increasing times for the kept trajectories, which are NaN past a case's horizon."""
    rtol: float = 1e-4
    """The default is a judgement: finer than an epidemic's inputs are known, yet few steps."""
    steps: int | None = None
    starts: int | None = None
    method: str = "quasi-newton"
    gradients: tuple[str, ...] = ()
    schedule: Mapping[str, Series] = field(default_factory=dict)
    """Controls that a simulation replays in place of their baselines."""
    guess: Mapping[str, Series] = field(default_factory=dict)
    """Controls from which the optimiser makes its first start."""
    across: str | None = None
    """The dimension whose points, the draws, share one policy. A case is then all of them."""
    risk: float | None = None
    """The level of the conditional value at risk over the draws. With None, their mean counts."""
    pilot: bool = True
    """Whether a sweep learns from some of its cases. The engine leaves that to its caller."""
    elasticities: bool = False
    endemic: bool = True
    carries_policy: bool = False
    """Whether an optimum that keeps a control returns `EXACT_POLICY`. It is no keyword, and changes
    no answer."""


@dataclass(frozen=True)
class Variable:
    """One array of a result, with a value for each case and each point of `dims`."""

    name: str
    description: str
    dtype: str = "float64"
    dims: tuple[str, ...] = ()
    """Dimensions after the case's own: "time" or "input"."""
    strata: tuple[str, ...] = ()
    """For an entry such as `adjoint_S[young]`, the stratum of each of its labels."""
    units: str = ""
    by_draw: bool = False
    """Whether it has a value for each of a case's draws, along an axis before those of `dims`."""


STATUS = Variable("status", "How the case ended", "uint8")
DRAW_STATUS = Variable("draw_status", "How a draw made its policy fail", "uint8", by_draw=True)
EXACT_POLICY = Variable("exact_policy", "The kept controls, as `schedule` replays them", "object")


class Task(Protocol):
    """Made from a model and settings, quickly and without compiling; safe to share by threads."""

    model: Model
    variables: tuple[Variable, ...]
    """Everything that `solve` returns, `STATUS` included."""
    coordinates: Mapping[str, Array]
    """The labels along each dimension that `variables` name."""

    def prepare(self) -> None:
        """Compile, or load from the cache. `solve` does so itself if nobody has."""

    def solve(self, inputs: Inputs, count: int) -> dict[str, Array]:
        """Each variable for `count` cases, with the case first; working memory is bounded.

        A case's answer depends on its own inputs alone, bit for bit. Unless its status is OK,
        its results are NaN. If cases have draws, so has each input that is an array: as a second
        axis, which may have a length of one.
        """


def blank_of(dtype: str) -> float | str:
    """What a variable holds for a case that has no answer."""
    return np.nan if dtype.startswith("float") else "" if dtype == "object" else 0


def blank_answers(task: Task, count: int) -> dict[str, Array]:
    """The arrays that `solve` returns, with every case pending."""
    return {
        each.name: np.full(
            (count, *(len(task.coordinates[dim]) for dim in each.dims)),
            blank_of(each.dtype),
            each.dtype,
        )
        for each in task.variables
    }


def put_answers(answers: Mapping[str, Array], cases: Array, found: Mapping[str, Array]) -> None:
    """Replace what `answers` holds for some cases."""
    for name, values in answers.items():
        values[cases] = found[name]
