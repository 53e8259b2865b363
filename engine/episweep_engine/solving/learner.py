"""The task of optimal control for separate cases, which can learn from some of them."""

from collections.abc import Generator, Sequence

import numpy as np

from ..control.learning import pilot
from ..control.learning.guide import NUMBER, Guide
from ..control.learning.lessons import learn_lesson
from ..control.learning.optimum import Optima, Optimum
from ..control.learning.pilot import Learnt, Request
from ..control.learning.prior import Prior
from ..control.plan import Plan
from ..control.task import Optimization
from ..inputs import Array, Inputs, resolve_inputs
from ..model import Model
from ..runtime.tuning import DEFAULT_TUNING, Tuning
from ..status import Status
from ..task import Settings
from .run import Run


class Learner(Run):
    """A `Task`. Learning makes requests, which its caller shares out and answers by `explore`.

    A case's answer depends on its own inputs and a prior alone, bit for bit.
    """

    def __init__(self, model: Model, settings: Settings, tuning: Tuning = DEFAULT_TUNING) -> None:
        super().__init__(model, settings, free=True, tuning=tuning)

    def pool_size(self, count: int) -> int:
        """How many cases `learn` needs from a sweep of `count`. It is 0 if there is no pilot."""
        return pilot.pool_size(self._plan, count)

    def learn(self, pool: Inputs, count: int) -> Generator[Request, Optima, Learnt]:
        """The `pool` is a random sample of a sweep of `count` cases."""
        return pilot.learn(self._plan, self._resolved(pool), count)

    def learn_lesson(
        self, pool: Inputs, tighter: Inputs, count: int, priors: Sequence[Prior | None]
    ) -> Generator[Request, Optima, Prior]:
        return learn_lesson(self._plan, self._resolved(pool), tighter, count, priors)

    def explore(self, request: Request) -> Optima:
        optima: dict[int, Optimum] = {}
        inputs = {**request.inputs, NUMBER: np.arange(request.size)}
        answers = self.solve(inputs, request.size, Guide(request.prior, request.tests, optima))
        is_ok = answers["status"] == Status.OK
        return [optima.get(case) if is_ok[case] else None for case in range(request.size)]

    def solve_from(
        self, prior: Prior, inputs: Inputs, count: int, tests: bool = False
    ) -> dict[str, Array]:
        """If it only `tests` the prior, no case goes the full way."""
        return self.solve(inputs, count, Guide(prior, tests))

    def solve_plainly(self, inputs: Inputs, count: int) -> dict[str, Array]:
        """As in a sweep whose pilot has shown no need of a wide search, and predicts nothing."""
        return self.solve_from(Prior.plain(is_wide=False), inputs, count)

    @property
    def _plan(self) -> Plan:
        assert isinstance(self.task, Optimization)
        return self.task.plan

    def _resolved(self, inputs: Inputs) -> Inputs:
        """With the model's own values where an array leaves them unset."""
        values = resolve_inputs(self.model, inputs)
        return {name: values[name] if np.ndim(each) else each for name, each in inputs.items()}
