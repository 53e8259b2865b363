"""The quadratic programs in lanes, against the conditions that define their solutions."""

import numpy as np
import pytest

from episweep_engine.control.sqp.programs import Program, Programs
from episweep_engine.control.sqp.runs import RowGradients
from episweep_kernels.optimize import quadratic
from episweep_kernels.optimize.schur import Pattern
from episweep_kernels.simd import cpu
from episweep_kernels.simd.vectors import Packing

COUNT, UNKNOWNS, SPARSE, DENSE = 19, 12, 3, 5


class Thirds:
    """Sparse rows, of which each has a third of the unknowns."""

    def __init__(self, random):
        self.values = random.uniform(0.5, 2, (COUNT, UNKNOWNS))
        self.rows = np.arange(UNKNOWNS) // (UNKNOWNS // SPARSE)

    def __len__(self):
        return SPARSE

    def pattern(self, columns):
        own = np.arange(SPARSE)
        return Pattern(np.arange(columns + 1), self.rows, own, np.r_[0 * own, SPARSE])


@pytest.mark.parametrize("updates", [0, 3])
def test_random_programs_meet_the_karush_kuhn_tucker_conditions(updates):
    random, every = np.random.default_rng(updates), np.arange(COUNT)
    linear, shape = Thirds(random), (COUNT, UNKNOWNS)
    programs = Programs(linear, Packing(cpu.register_width()), UNKNOWNS, 4)
    gradient, diagonal = random.normal(size=shape), random.uniform(0.5, 2, shape)
    lower, upper = -random.uniform(0, 1, shape), random.uniform(0, 1, shape)
    matrices = diagonal[..., None] * np.eye(UNKNOWNS)
    for _ in range(updates):
        move = random.normal(size=shape)
        change, pushed = move * random.uniform(0.5, 2, shape), (matrices @ move[..., None])[..., 0]
        programs.pairs.add(every, move, change)
        for sign, each in (1, change), (-1, pushed):
            matrices += sign * each[..., None] * (each / (each * move).sum(1)[:, None])[:, None]

    dense = random.normal(size=(COUNT, DENSE, UNKNOWNS))
    limits = random.uniform(0, 0.5, (COUNT, SPARSE + DENSE))
    table = np.pad(dense.reshape(-1, UNKNOWNS), ((0, 0), (0, 1)))
    settings = np.zeros((COUNT, quadratic.SETTING_COUNT))
    settings[:, quadratic.ABSOLUTE_GAP], settings[:, quadratic.EXCESS_PENALTY] = 1e-12, 1e6
    settings[:, quadratic.PENALISED] = UNKNOWNS
    program = Program(
        np.stack([gradient, diagonal, lower, upper], axis=1),
        settings,
        limits,
        RowGradients(table, np.arange(len(table)).reshape(COUNT, DENSE)),
        np.ones((COUNT, DENSE)),
        np.empty((COUNT, DENSE, 0)),
    )
    steps, _, multipliers, _ = programs.solve(every, program)

    sparse = linear.values[:, None] * (linear.rows == np.arange(SPARSE)[:, None])
    rows = np.hstack([sparse, dense])
    slacks = limits - (rows @ steps[..., None])[..., 0]
    slopes = gradient + (matrices @ steps[..., None])[..., 0] + (multipliers[:, None] @ rows)[:, 0]
    assert slacks.min() > -1e-8 and multipliers.min() >= 0 and (multipliers > 0.01).mean() > 0.2
    assert np.abs(slacks * multipliers).max() < 1e-7
    assert np.abs(np.clip(steps - slopes, lower, upper) - steps).max() < 1e-4
