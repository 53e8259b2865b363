"""Random epidemics with pulses, bands, kinks and steep turns, simulated by us and by SciPy.

    python -m bench.random_models [MODELS [CASES]]

Each model has two features. A feature is a shape, such as a triangle, in some coordinate, such as
time or the prevalence. It acts on the epidemic, and its integral and its peak are outputs. SciPy is
told where every feature lies, and starts afresh at each of its edges; episweep has only the text.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import DOP853
from scipy.optimize import brentq, minimize_scalar

import episweep as es

HORIZON = 200.0
RTOL = 1e-4


def _window(x, side):
    return float(abs(side) < 1)


def _late(function):
    return lambda x, side: function(x) if side > 0 else 0.0


# The text of each shape in X, and its value at x, continued smoothly from the point `side`.
SMOOTH = {
    "exp(-X^2)": lambda x, side: math.exp(-x * x),
    "1/(1 + X^2)": lambda x, side: 1 / (1 + x * x),
    "(1 + X^2)^-2.5": lambda x, side: (1 + x * x) ** -2.5,
    "(tanh(X + 2) - tanh(X - 2))/2": lambda x, side: (math.tanh(x + 2) - math.tanh(x - 2)) / 2,
    "1/(1 + exp(-X))": lambda x, side: (1 + math.tanh(x / 2)) / 2,
}
KINKED = {
    "max(0, X)*exp(-max(0, X))": _late(lambda x: x * math.exp(-x)),
    "where(X > 0, X^3*exp(-X), 0)": _late(lambda x: x**3 * math.exp(-x)),
    "4*max(0, X)/(1 + max(0, X))^3": _late(lambda x: 4 * x / (1 + max(x, -0.5)) ** 3),
    "exp(-abs(X))": lambda x, side: math.exp(-math.copysign(1, side) * x),
    "max(0, 1 - abs(X))": lambda x, side: _window(x, side) * (1 - math.copysign(1, side) * x),
    "max(0, 1 - X^2)": lambda x, side: _window(x, side) * (1 - x * x),
    "max(0, 1 + X)*max(0, 1 - X)": lambda x, side: _window(x, side) * (1 - x * x),
    "min(1, max(0, X))": lambda x, side: 0.0 if side < 0 else x if side < 1 else 1.0,
}
JUMPING = {
    f"where({condition}, 1, 0)": _window
    for condition in (
        "abs(X) < 1",
        "X^2 < 1",
        "(X - 1)*(X + 1) < 0",
        "min(1 - X, 1 + X) > 0",
        "exp(1 - X^2) > 1",
        "-1 < X < 1",
    )
}
SHAPES = SMOOTH | KINKED | JUMPING
# The text of each coordinate, its value from (t, S, I), and the range of a feature's centre.
COORDINATES = {
    "t": (lambda t, S, I: t, (5, 150)),
    "sqrt(1 + t)": (lambda t, S, I: math.sqrt(1 + t), (2, 12)),
    "cos(t/9)": (lambda t, S, I: math.cos(t / 9), (-1, 1)),
    "S": (lambda t, S, I: S, (0.3, 0.95)),
    "I": (lambda t, S, I: I, (0.01, 0.2)),
    "S*I": (lambda t, S, I: S * I, (0.005, 0.06)),
    "I - t/2000": (lambda t, S, I: I - t / 2000, (-0.05, 0.1)),
}
# What a feature of height 1 adds to the rates of S and I. Its strength is the factor.
EFFECTS = {
    "none": (("0", "0"), lambda S, I: (0, 0)),
    "imports": (("-0.02*S", "0.02*S"), lambda S, I: (-0.02 * S, 0.02 * S)),
    "distancing": (("0.1*S*I", "-0.1*S*I"), lambda S, I: (0.1 * S * I, -0.1 * S * I)),
    "vaccination": (("-0.05*S", "0"), lambda S, I: (-0.05 * S, 0)),
}
# SciPy starts afresh wherever a feature's X passes one of these.
_EDGES = np.array(sorted({0.0, *(sign * 4.0**k for k in range(8) for sign in (-1, 1))}))
_SIDES = [_EDGES[0] - 1, *((a + b) / 2 for a, b in pairwise(_EDGES)), _EDGES[-1] + 1]


@dataclass(frozen=True)
class Feature:
    shape: str
    coordinate: str
    effect: str


def random_features(random: np.random.Generator) -> list[Feature]:
    """A jump in a state's coordinate has no effect, since the states could slide along it, and the
    reference knows nothing of that."""
    features = []
    for _ in range(2):
        shape, coordinate, effect = (
            str(random.choice([*each])) for each in (SHAPES, COORDINATES, EFFECTS)
        )
        if shape in JUMPING and {"S", "I"} & set(coordinate):
            effect = "none"
        features.append(Feature(shape, coordinate, effect))
    return features


def text_of(features: list[Feature]) -> str:
    lines = [
        f'name = "random"\nhorizon = {HORIZON}',
        "states = { S = 0.999, I = 0.001 }",
        "parameters = { beta = 0.4, waning = 0, c0 = 0, c1 = 0, w0 = 1, w1 = 1, a0 = 1, a1 = 1 }",
        'outputs.infected = "integral(I)"\noutputs.most = "peak(I)"\noutputs.left = "final(S)"',
    ]
    rates = ["waning*(1 - S - I) - beta*S*I", "beta*S*I - 0.1*I"]
    for n, each in enumerate(features):
        shape = each.shape.replace("X", f"(({each.coordinate} - c{n})/w{n})")
        lines.append(f'definitions.f{n} = "{shape}"')
        lines.append(f'outputs.area{n} = "integral(f{n})"\noutputs.top{n} = "peak(f{n}*I)"')
        for row, term in enumerate(EFFECTS[each.effect][0]):
            rates[row] += f" + a{n}*f{n}*({term})"
    return "\n".join([*lines, f'equations = {{ S = "{rates[0]}", I = "{rates[1]}" }}'])


def random_inputs(
    random: np.random.Generator, features: list[Feature], count: int
) -> dict[str, np.ndarray]:
    """Widths go from a tenth of a coordinate's range down to a ten-thousandth. A narrow pulse in
    time is the higher for it, so that it still matters to the epidemic."""
    inputs = {"beta": random.uniform(0.2, 0.6, count), "waning": random.choice([0, 0.01], count)}
    for n, each in enumerate(features):
        low, high = COORDINATES[each.coordinate][1]
        share = 10 ** random.uniform(-4, -1, count)
        is_pulse = each.coordinate == "t" and SHAPES[each.shape](1e3, 1e3) < 1e-3
        inputs[f"c{n}"], inputs[f"w{n}"] = random.uniform(low, high, count), share * (high - low)
        inputs[f"a{n}"] = random.uniform(0.2, 1, count) * (0.01 / share if is_pulse else 1)
    return inputs


def _summit(function: Callable[[float], float], times: np.ndarray) -> tuple[float, float]:
    """The time and the height of a smooth function's largest value over one step."""
    values = [function(t) for t in times]
    best = int(np.argmax(values))
    around = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
    if around[0] < around[1]:
        options = {"xatol": 1e-5 * (around[1] - around[0])}
        found = minimize_scalar(lambda t: -function(t), bounds=around, options=options)
        if -found.fun > values[best]:
            return found.x, -found.fun
    return times[best], values[best]


class Reference:
    """One case by DOP853. Each feature keeps to one smooth branch until its X passes an edge."""

    def __init__(self, features: list[Feature], case: dict[str, float]) -> None:
        self.features, self.case = features, case
        start = np.array([0.999, 0.001, 0, 0, 0])
        self.regions = [int(np.searchsorted(_EDGES, self._x(n, 0, start))) for n in range(2)]
        self.tops, t, y = np.zeros(3), 0.0, start
        while t < HORIZON:
            t, y = self._to_next_edge(t, y)
        self.outputs = {"infected": y[2], "most": self.tops[2], "left": y[0]}
        for n in range(2):
            self.outputs |= {f"area{n}": y[3 + n], f"top{n}": self.tops[n]}

    def _x(self, n, t, y):
        value = COORDINATES[self.features[n].coordinate][0](t, y[0], y[1])
        return (value - self.case[f"c{n}"]) / self.case[f"w{n}"]

    def _height(self, n, t, y):
        """A long step must not meet a distant pulse, which would spoil its dense output."""
        region = self.regions[n]
        low = _EDGES[region - 2] if region > 1 else -math.inf
        high = _EDGES[region + 1] if region + 1 < len(_EDGES) else math.inf
        x = min(max(self._x(n, t, y), low), high)
        return SHAPES[self.features[n].shape](x, _SIDES[region])

    def _rates(self, t, y):
        S, I, case = float(y[0]), float(y[1]), self.case
        new = case["beta"] * S * I
        rates = [case["waning"] * (1 - S - I) - new, new - 0.1 * I, I]
        for n, each in enumerate(self.features):
            rates.append(self._height(n, t, (S, I)))
            for row, term in enumerate(EFFECTS[each.effect][1](S, I)):
                rates[row] += case[f"a{n}"] * rates[-1] * term
        return rates

    def _exit(self, n, path, times):
        """The first time in a step at which a feature's X leaves its region, and the way it
        goes."""
        exits, region = [], self.regions[n]
        xs = np.array([self._x(n, t, y) for t, y in zip(times, path(times).T, strict=True)])
        for way, edge in (-1, region - 1), (1, region):
            if not 0 <= edge < len(_EDGES):
                continue

            def beyond(t, way=way, edge=edge):
                return way * (self._x(n, t, path(t)) - _EDGES[edge])

            past = way * (xs - _EDGES[edge])
            outside = [*times[1:][past[1:] > 0]]
            if not outside and past.max() > -np.ptp(past):
                time, height = _summit(beyond, times)
                outside = [time] if height > 0 and time > times[0] + 1e-3 * np.ptp(times) else []
            if outside:
                before = times[times < outside[0]][-1]
                root = brentq(beyond, before, outside[0]) if beyond(before) < 0 else before
                exits.append((root, n, way))
        return exits

    def _steps(self, t, y, end):
        """Each step's dense output, with some times across it."""
        solver = DOP853(self._rates, t, y, end, max_step=4.0, rtol=1e-9, atol=1e-14)
        while solver.status == "running":
            solver.step()
            yield solver.dense_output(), np.linspace(solver.t_old, solver.t, 9)

    def _to_next_edge(self, t, y):
        for path, times in self._steps(t, y, HORIZON):
            if exits := [each for n in range(2) for each in self._exit(n, path, times)]:
                break
            self._raise_tops(path, times)
        else:
            return HORIZON, path(HORIZON)
        # The step that passed the edge is taken again, to end on it.
        (end, n, way), y = min(exits), path(times[0])
        for last, times_left in self._steps(times[0], y, end) if end > times[0] else ():
            self._raise_tops(last, times_left)
            y = last(times_left[-1])
        self.regions[n] += way
        return end, y

    def _raise_tops(self, path, times):
        states = path(times).T
        for n in range(3):

            def value(t, y, n=n):
                return y[1] * (self._height(n, t, y) if n < 2 else 1)

            values = [*map(value, times, states)]
            self.tops[n] = max(self.tops[n], *values)
            is_monotone = min(np.diff(values, 1)) * max(np.diff(values, 1)) > 0
            is_flattening = np.ptp(np.abs(np.diff(values))) > np.abs(np.diff(values)).min()
            if max(values) > 0.9 * self.tops[n] > 0 and (is_flattening or not is_monotone):
                self.tops[n] = max(self.tops[n], _summit(lambda t: value(t, path(t)), times)[1])


def errors(seed: int, count: int) -> tuple[list[Feature], dict, list[str], np.ndarray]:
    """For one random model: its features, its cases, their statuses, and the worst relative error
    of each case. A value near zero is judged by the floor that the manual promises."""
    random = np.random.default_rng(seed)
    features = random_features(random)
    inputs = random_inputs(random, features, count)
    design = es.scenarios({str(k): {n: v[k] for n, v in inputs.items()} for k in range(count)})
    found = es.simulate(es.parse_model(text_of(features)), design, progress=False)
    worst = np.zeros(count)
    for k in range(count):
        right = Reference(features, {name: float(v[k]) for name, v in inputs.items()}).outputs
        for name, value in right.items():
            floor = 1e-6 * (HORIZON if name.startswith("area") else 1)
            miss = abs(found[name].values[k] - value) / max(abs(value), floor)
            worst[k] = np.maximum(worst[k], miss)
    return features, inputs, [es.Status(code).meaning for code in found["status"].values], worst


if __name__ == "__main__":
    models = int(sys.argv[1]) if sys.argv[1:] else 200
    cases = int(sys.argv[2]) if sys.argv[2:] else 50
    statuses, misses = Counter(), []
    for seed in range(models):
        features, _, meanings, worst = errors(seed, cases)
        statuses.update(meanings)
        misses += [*worst[np.array(meanings) == "ok"]]
        if not (worst <= RTOL).all():
            print(f"seed {seed}: {dict(Counter(meanings))}, worst {np.nanmax(worst):.1e}", features)
    print(dict(statuses), f"worst ok: {max(misses):.1e}")
    for factor in 1, 3, 10:
        print(f"ok, and out by over {factor} rtol: {np.sum(np.array(misses) > factor * RTOL)}")
