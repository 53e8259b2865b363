"""sveitr for CasADi's structure-exploiting solver: stepwise controls, an MX graph compiled to C."""

import shutil

import casadi
import numpy as np

from .equations import HORIZON, rates


def _step(steps):
    x, u, q = casadi.SX.sym("x", 6), casadi.SX.sym("u", 4), casadi.SX.sym("q", 16)
    h = HORIZON / steps

    def slope(x):
        return casadi.vertcat(*rates(*map(casadi.vertsplit, (x, u, q)))[:7])

    k1 = slope(x)
    k2 = slope(x + h / 2 * k1[:6])
    k3 = slope(x + h / 2 * k2[:6])
    change = h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3[:6]))
    return casadi.Function("step", [x, u, q], [x + change[:6], change[6]])


def make_solver(steps, compiled):
    """A function from one case's initial states, parameters and upper bounds to its least cost."""
    problem, step = casadi.Opti(), _step(steps)
    start, q, upper = problem.parameter(6), problem.parameter(16), problem.parameter(4)
    x, cost = problem.variable(6), 0
    first = x
    for k in range(steps):
        u, x_end = problem.variable(4), problem.variable(6)
        moved, added = step(x, u, q)
        problem.subject_to(x_end == moved)
        if k == 0:
            problem.subject_to(first == start)
        problem.subject_to(problem.bounded(0, u, upper))
        x, cost = x_end, cost + added
    problem.minimize(cost)
    options = {
        "structure_detection": "auto",
        "print_time": False,
        "fatrop": {"print_level": 0, "mu_init": 1e-3},
    }
    if compiled and shutil.which("gcc"):
        options |= {
            "jit": True,
            "jit_cleanup": False,
            "compiler": "shell",
            "jit_options": {"flags": ["-O1"], "cleanup": False},
        }
    else:
        options["expand"] = True
    problem.solver("fatrop", options)
    solver = problem.to_function("solver", [start, q, upper, problem.x], [cost, problem.x])
    last = None

    def solve(start, q, upper):
        nonlocal last
        if last is None:
            path = [np.array(start)]
            for _ in range(steps):
                path += [upper / 2, step(path[-1], upper / 2, q)[0].full().ravel()]
            last = np.concatenate(path)
        found, last = solver(start, q, upper, last)
        return float(found)

    return solve
