"""Every number that steers the optimiser, or the choice of an integrator, in one record.

None has a derivation. `python -m bench rules.table` measures what the rules and the main devices
buy, and the rest were set by trial on the same problems. Numbers that define what counts as
accurate are in `doubling.py`, and those that change no answer stay beside the code that uses them.
"""

from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class ByKind(NamedTuple, Generic[T]):
    """A problem is regular if it has no constraints, and its cost is curved in every control."""

    regular: T
    other: T


class StepLimits(NamedTuple):
    """The sizes of a task's meshes, in steps."""

    coarsest: int
    finest: int
    """A case that has not settled on a mesh of this size is flagged."""
    explicit: int
    """A case that needs more steps than this for stability is quicker to solve implicitly."""


class Approach(NamedTuple):
    """How a search first meets the constraints. This decides its basin as much as its start
    does."""

    lbfgs_penalty: float
    shared_penalty: float
    """The penalty for L-BFGS where several controls compete. A stiff one keeps the basin."""
    newton_penalty: float
    barrier: float
    """As a share of the cost."""
    damping: float
    caution: float
    """How many times shorter than its reach the first step of SQP is."""
    max_violation: float
    """No step of SQP leads to a larger violation."""


class Smoothing(NamedTuple):
    """How far the first inverse Hessian of L-BFGS links the nodes of one control."""

    steps: float
    share_of_horizon: float


class SequentialTuning(NamedTuple):
    """The numbers of sequential quadratic programming. Costs are shares of the cost's size."""

    max_rough_iterations: int = 60
    max_iterations: int = 300
    max_numbers: int = 1 << 19
    """Attempts are searched together while their gradients have no more numbers than this."""
    max_pieces_along_caps: int = 64
    """Under a cap in a small model, Newton steps are quicker on a mesh of more pieces."""
    min_states: int = 16
    """Without constraints, a smaller model's passes are too cheap to repay a quadratic program."""
    gap_divisor: float = 4.0
    """A final search's gap is held this many times closer than another method's residual."""
    stalled_gap: float = 3.0
    """A stalled search has still found the least cost if its gap is this multiple of `rtol`."""
    nearly_linear: float = 0.25
    """A problem has one basin if its gradient changes by less than this share, both from no effort
    and from an even effort to the optimum."""
    pool_margin: float = 10.0
    """A limit that keeps a pool from emptying is held this far inside, over the steps squared."""
    held_pool_margin: float = 0.05
    """Held doses cannot taper off, so a linear one is at least this far inside, times the last
    step's share of a piece. That step would otherwise divide by next to nothing."""
    flat_gap: float = 1e-10
    """At this gap a search ends, even if a step would still move the controls."""
    slight_step: float = 1e-4
    """A last step of up to this share of the decisions' reach is taken untried."""

    # The curvature.
    rough_memory: int = 4
    memory: int = 24
    """The pairs that are kept. Rounded kinks are so stiff that their rough searches keep all."""
    resumed_caution: float = 0.1
    gamma_share: float = 0.3
    """The last move saw mostly the stiffest directions, so the rest get this share of that."""
    max_gamma_fall: float = 8.0
    cautious_gamma_fall: float = 2.0
    max_gamma_rise: float = 1e3
    min_gamma: float = 1e-10

    # The programs.
    rough_program_gaps: tuple[float, float] = (1e-2, 1e-7)
    program_gaps: tuple[float, float] = (1e-3, 1e-12)
    """A program is solved to the first share of its decrease, plus the second of the cost."""
    first_penalty: float = 1e2
    penalty_growth: float = 100.0
    max_penalty: float = 1e5
    """A problem is infeasible if a violation outlasts this penalty."""
    stuck_gap: float = 1e-3
    """The penalty grows once the gap is under this share of what the violation is charged, or
    once a step of full reach would mend less than this share of it."""
    stuck_share: float = 1e-4
    """It also grows if the line search takes less than this share of a step."""

    # The line search.
    merit_factor: float = 1.5
    """The line search charges this multiple of the multipliers for a violation."""
    merit_memory: int = 4
    resumed_violation: float = 1.0
    radius_after_backtrack: float = 2.0
    radius_growth: float = 3.0
    """After a move, the trust region is one of those two multiples of its length."""
    min_radius_share: float = 0.01
    """One move shrinks the trust region to no less than this share."""

    # The working set.
    first_margin: float = 0.5
    resumed_margin: float = 0.02
    """At first, a point is a row if it is this near its limit."""
    margin_factor: float = 2.0
    min_margin: float = 1e-4
    """Later, that is the first times its change in the last step, plus the second."""
    max_new_rows: int = 256
    max_kinked_draws: int = 48
    max_entries: int = 1 << 22
    """The dense rows of a program have at most this many entries. The pairs may have half."""
    products_in_a_step: float = 75.0
    """For the budget: a step of a pass costs as much as this many products for each state."""


class GlobalTuning(NamedTuple):
    """The numbers of the global search, by differential evolution."""

    islands: int = 8
    """For a case whose starts disagree."""
    wide_islands: int = 16
    """The further ones for a case that is searched widely."""
    population: int = 8
    generations: int = 30
    """Under constraints there are half as many, since each trial is run twice."""
    max_stages: int = 10
    min_stages: int = 2
    levels: int = 32
    """With many controls, the stages are fewer, so that a policy has about this many levels."""
    crossover: float = 0.6
    weights: tuple[float, float] = (0.4, 0.9)
    """The least and the greatest share of a move that is taken."""
    fine: float = 5.0
    """The charge for a relative violation of 1, as a multiple of the cost's scale."""
    reach: float = 6.0
    """An infinite bound stands this many units from the other, or from zero."""
    powers: tuple[float, ...] = (1.0, 0.1, 0.3)
    """Random shares of the way to the upper bound are raised to these, island by island."""
    window_radii: tuple[float, float] = (0.08, 0.25)
    """The least and the greatest, as shares of the horizon."""
    slow_stages: int = 3
    ripple: float = 0.2
    """A slow policy holds for that many stages, but for a ripple of this share."""


class HopTuning(NamedTuple):
    """The numbers of basin hopping."""

    many_basins: int = 4
    near_basins: float = 0.05
    """Only the basins whose costs are within this of the best are counted."""
    enough_agreeing_starts: int = 5
    in_a_round: int = 8
    max_rounds: int = 24
    max_fruitless_rounds: int = 5
    min_gain: float = 0.25
    """A round is fruitless unless it gains this share of the difference between two basins."""
    window_radii: tuple[float, float] = (0.05, 0.25)
    """The least and the greatest, as shares of the horizon."""
    max_delay: float = 0.04


class PilotTuning(NamedTuple):
    """The numbers by which a sweep learns. Errors and costs are multiples of `rtol`."""

    # The cases that are solved in full.
    max_cases_alone: ByKind[int] = ByKind(16, 48)
    probe_factor: float = 1.5
    probe_share: float = 3e-4
    """The first times the fourth root of the sweep's cases, or this share, are searched widely."""
    min_probes: ByKind[int] = ByKind(0, 24)
    """Under a limit, a basin that no usual start finds can win in a tenth of a design."""
    min_cases: ByKind[int] = ByKind(1000, 256)
    min_work: float = 6e6
    """A sweep with fewer cases or less work would not repay a prediction's fit and audit."""
    implicit_work: float = 10.0
    """An implicit step counts as this many."""
    size_factor: float = 1.25
    """Times the root of the sweep's cases, these are the pilot."""
    max_size: int = 2048
    pool_factor: int = 5
    audit_share: float = 0.33
    """Of the pilot's size, for each audit."""
    min_audit: int = 32
    max_audit_share: float = 0.03
    """An audit has at least the first, unless that is over this share of the sweep."""
    max_audits: int = 3
    wide_audit_factor: int = 4
    """Basins that only the wide search finds are narrow, and predictions can miss them in a few
    cases of a hundred. An audit is then this many times larger."""

    # What an audit allows.
    same_cost: float = 2.0
    max_error: float = 0.7
    max_usual_error: float = 0.5
    """That of 99 cases in 100. With errors near `rtol`, one change can be small by chance."""
    max_unchecked_care: float = 2.0
    """If errors must be cut by more than this factor, there is another audit."""
    max_care: float = 5.0
    """If it would take more, predicted cases are searched and checked as closely as any other."""
    work_if_missed: float = 0.4
    """Predictions that have missed a basin are worth the risk only for this share of the work."""
    rare_share: float = 0.01
    """If predictions beat more of the full solves than this, those get the wide search."""
    negligible_output: float = 1e-3
    """An output is judged as if it were at least this share of its largest value in the pilot."""

    # Basins.
    min_basin_gap: float = 0.1
    basin_gap_factor: float = 4.0
    """Optima are in two basins if the gap between them exceeds the first, and the second times the
    usual gap."""
    enough_gaps: int = 8
    """Fewer do not show what is usual."""
    neighbours: int = 14
    """A case tries the basins of this many pilot cases. Each audit that finds more doubles it."""
    opposite: float = 1.9
    """Variables run from -1 to 1. A case does not try a basin that is this far off in one of them,
    as where it has a control switched off and the basin has it on."""
    tie_spreads: tuple[float, float] = (1e-3, 0.05)
    """Two minima nearly tie if their costs differ by a share between these. Less may be noise."""
    lesson_points: int = 64
    """A lesson takes its neighbours from this many cases, spread over the sweep."""
    lesson_care: float = 4.0
    """No audit checks a lesson, so its meshes are finer."""

    # Fits.
    max_terms: int = 32
    max_mesh_terms: int = 10
    fitted_steps: float = 1.5
    """Controls are fitted on this multiple of the usual count of first steps."""
    max_extrapolation: float = 0.1

    # The first mesh.
    first_error: ByKind[float] = ByKind(3.0, 40.0)
    """The error that a case solved alone would estimate on twice its steps."""
    output_order: float = 2.0
    cost_order: float = 3.0
    """The powers of the steps' length by which errors are taken to fall."""
    max_coarsening: float = 64.0
    """It has no fewer steps than a pilot case's final mesh, over this."""
    min_steps: int = 24
    rounding_down: float = 1.05
    """A count of steps this near above a shared one is rounded down to it."""
    stability_margin: float = 1.5
    least_stability_margin: float = 1.3
    stable_share: float = 0.98
    """The steps are laid with the first margin. This share of the pilot must keep the second."""

    # Predicted cases.
    max_stray: float = 0.25
    overshoots: tuple[float, ...] = (1.0, 3.0)
    """A search that moves its controls' running sums by this share of their total is made again,
    from each of these times as far on the other side of the prediction."""
    min_cut: float = 1.0
    """Where the cost is curved, the pilot's mesh is right but for a case's own kinks. So all the
    new steps of a finer mesh may go to those."""
    easing: float = 2.0
    """A regular search stops at this multiple of the usual residual."""
    decrease: float = 0.2
    """If only the cost is wanted, it also stops once that can fall by no more than this."""
    quick_passes: int = 10
    """A search that takes more shows a flat cost, so it is not eased."""
    cost_margin: float = 20.0
    """A regular case's basin may trail by this on the first mesh, and still go on."""
    error_share: float = 0.25
    """The share of the usual multiple of a change that is taken for the error."""
    max_meshes: int = 5


class Tuning(NamedTuple):
    """Costs and changes in cost are relative, unless a field says otherwise."""

    rules_off: frozenset[str] = frozenset()
    """The names of rules that are not applied. `control/rules/__init__.py` lists them all."""

    # Limits on a case. Work is counted and not timed, so that a case ends alike on every machine.
    simulation_steps: StepLimits = StepLimits(16, 1 << 17, 384)
    optimum_steps: StepLimits = StepLimits(32, 1 << 14, 1024)
    explicit_steps_per_piece: int = 8
    """An implicit method takes a step in every piece, so each piece raises the explicit limit."""
    explicit_steps_after_failure: int = 1 << 14
    """The explicit limit for a simulation in which the implicit method has failed."""
    max_factor_products: int = 30_000
    """A Jacobian that takes more products to factorise would be too slow to compile."""
    plainly_stiff: float = 8
    """A simulation is stiff at once if its first rates need this multiple of the explicit limit."""
    singles_rtol: float = 1e-5
    """Under this `rtol`, the rounding of singles would too often fail a simulation's check."""
    max_change_from_singles: float = 0.1
    """A simulation that differs by more from its level in singles is run again by RK4."""
    max_steepness_in_singles: float = 0.25
    """So is one whose halved steps use up more than this share of what a steep term allows."""
    max_work: float = 3e7
    """Steps times passes, for one case. This is some ten seconds of a small model in one lane."""
    work_for_one_search: float = 0.2
    """The share of `max_work` that one search may have."""
    min_passes: int = 12
    """A search has this many passes, whatever they cost."""
    decision_slots: tuple[int, ...] = (4, 16, 64)
    """The firings of a trigger that have decisions of their own, in turn as a case needs more."""

    # The first mesh.
    stability_margin: float = 1.25
    """Near the edge of stability, a search finds costs that only the mesh makes possible."""
    max_refinement_for_bounds: float = 4
    """A very wide bound is seldom reached, so it refines the first mesh by at most this factor."""
    blameless_stiffness: float = 1 / 8
    """A run that fails within this share of the stability limit would fail on any mesh."""
    min_steps_to_grade: float = 96
    """A first mesh of this many steps is graded by the fastest rate, if that rate falls far."""
    grading_mean_rate: float = 0.6
    """The rate falls far if its mean is under this share of its first value."""
    max_grading_gain: float = 4
    """Grading is unlikely to cut the steps by more than this factor."""
    opening_steps: tuple[float, ...] = (0.25, 0.35, 0.49, 0.69)
    """The lengths of the first steps, for the transient of the states. The usual step is 1."""
    gradual_opening_steps: tuple[float, ...] = (
        0.2,
        0.22,
        0.25,
        0.28,
        0.32,
        0.37,
        0.44,
        0.53,
        0.65,
        0.8,
    )
    """The same in a regular problem, where most of the error is made in that transient."""
    closing_steps: tuple[float, ...] = (0.9, 0.6, 0.4)
    """The lengths of the last steps, for the transient of the adjoints."""
    min_steps_for_opening: float = 16
    """A piece with fewer steps has even ones, since too few would be left for the rest of it."""
    min_steps_for_gradual_opening: float = 48
    implicit_resolution: float = 0.02
    """An implicit first mesh is doubled until halving its steps changes its runs by only this."""
    max_first_implicit_steps: int = 2048
    ungraded_decays: float = 6400
    """Pieces lead out of time 0 if the first transient's rate times the horizon exceeds this."""
    decays_in_one_piece: float = 640
    """The first of those pieces is short enough for a transient with this rate times horizon."""
    max_fixed_coarsening: int = 4
    """With fixed `steps`, the starts are compared on a mesh up to this many times coarser."""

    # The scales of the cost and the constraints.
    min_peak_range: float = 0.5
    """The least range of the cap on a peak, as a share of that peak."""
    steps_for_guess: int = 4000
    """A guess is priced on this many steps, so that a jump in it costs less than `rtol`."""

    # Starts.
    bold: Approach = Approach(0.3, 0.3, 3.0, 0.1, 0.01, 0.1, 3.0)
    """Long steps and a weak penalty, which let a search drift towards the unconstrained optimum."""
    cautious: Approach = Approach(3.0, 3.0, 100.0, 1e-3, 300.0, 100.0, 0.3)
    """Short first steps, which tend to end at the nearest minimum."""
    tethered: Approach = Approach(30.0, 300.0, 3000.0, 1e-4, 1.0, 100.0, 0.03)
    """A stiff penalty, which keeps a feasible start feasible."""
    predicted: Approach = Approach(0.3, 30.0, 300.0, 1e-3, 1e-2, 0.1, 1.0)
    """For a start that is near a minimum, and has its multipliers."""
    max_regular_move: float = 0.15
    """The share of its range by which a rough L-BFGS step may move a control. From full effort, a
    whole step would leap the basin in which an epidemic is only just suppressed."""
    feasibility_bisections: int = 6
    """A tethered start is brought this many halvings from the edge of the feasible set."""
    max_solo_starts: int = 6
    """The starts that each use one control alone. With more controls, neighbours share a start."""
    joining_residual: float = 0.1
    """In a regular problem, a later start is first searched only to this residual."""
    joining_distance: float = 0.15
    """It is dropped if no control then differs from the first start's by this share of its size."""
    baseline_margin: float = 0.01
    """The baselines become a start if they are within this of being as cheap as another's end."""
    work_for_starts: float = 0.25
    """No starts are added after this share of `max_work`."""
    splice_times: tuple[float, ...] = (0.1, 0.17, 0.3, 0.55)
    """The shares of the horizon after which a spliced start leaves the leader for a bound."""
    min_splice_gain: float = 0.01
    work_for_splices: float = 0.4

    # When a search stops.
    rough_tolerance: float = 2e-3
    """The residual and the violation of a rough search, which only ranks starts."""
    rough_newton_tolerance: float = 1e-2
    residual_divisor: float = 10
    """Outputs are first order in the controls' error, which is held to `rtol` over this."""
    violation_divisor: float = 5
    violation_for_outputs: float = 0.1
    """An output can move by many times a violation, which is then held closer by this factor."""
    multiplier_error: float = 3e-3
    """A final search by Newton steps goes on until its prices are about this accurate."""
    stiff_residual: float = 0.3
    """The residual allowed at the largest penalty, as a multiple of the root of `rtol`."""

    sqp: SequentialTuning = SequentialTuning()
    evolution: GlobalTuning = GlobalTuning()
    hops: HopTuning = HopTuning()
    pilot: PilotTuning = PilotTuning()

    # L-BFGS.
    max_passes: ByKind[int] = ByKind(600, 2000)
    max_rough_passes: ByKind[int] = ByKind(80, 320)
    memory: ByKind[int] = ByKind(2, 8)
    """The pairs that are kept. More do not repay their memory traffic, unless passes are dear."""
    implicit_memory: int = 16
    curved_smoothing: Smoothing = Smoothing(0.4, 0.0)
    state_constraint_smoothing: Smoothing = Smoothing(0.4, 0.01)
    linear_smoothing: Smoothing = Smoothing(3.0, 0.007)
    penalty_easing: float = 16.0
    """With a linear control, a resumed search divides its penalty by this: two of its increases."""
    min_resumed_penalty: float = 0.3

    # Single precision, which has seven digits.
    min_single_rtol: float = 2e-5
    max_single_steps: int = 4096
    max_single_passes: int = 100
    """A longer search may be chasing its own rounding."""
    single_sizes: tuple[float, float] = (1e-14, 1e16)
    """Constants and costs must lie in this range, so that their products stay in that of
    singles."""
    min_single_control_range: float = 1e-7
    max_single_noise: float = 0.3
    """What rounding may do to the controls, as a share of `rtol`."""
    max_single_mismatch: float = 0.1
    """What rounding may do to the cost, as a share of `rtol`."""

    # Newton steps. Their variables are the states, the terminal constraints and twice the controls.
    few_variables: int = 32
    """With no more variables than this, Newton steps come first wherever L-BFGS would be slow."""
    max_newton_variables: int = 100
    """A step's work grows with the cube of its variables."""
    max_newton_bytes: int = 256 << 20
    max_newton_passes: int = 400
    """A mesh usually takes some 20 steps, and a chattering control ten times that."""
    max_rough_newton_passes: ByKind[int] = ByKind(200, 100)
    resumed_barrier: float = 2e-5
    resumed_damping: float = 1e-4
    resumed_newton_penalties: tuple[float, float] = (30.0, 1e5)
    """The least and the greatest penalty with which Newton steps resume."""

    # Searches that are made again.
    far_residual: float = 0.1
    """L-BFGS is given up in a regular problem if this residual is left after a long search."""
    long_search: int = 600
    stalled_margin: float = 0.02
    """How far the cost at which a start stalled may be from the least that is near it."""
    trigger_margin: float = 0.3
    """A trigger is held off by this multiple of `rtol`, as a share of its threshold."""
    restart_cost_change: float = 0.05
    """The starts run again on a finer mesh if refining changes the cost by more than this."""
    restart_cost_change_for_pulses: float = 0.005
    """The same for a linear control under a cap, whose pulses may be too brief for the mesh."""

    # Jumps in the controls.
    min_jump: float = 0.02
    """A jump is a step over which a control changes by this share of its size."""
    jump_abruptness: float = 3.0
    """The control must also change this many times more than it does two steps to either side."""
    max_sliding_jumps: int = 6
    """A control with more jumps chatters, and has no switching times to speak of."""
    max_jump_rounds: int = 6
    max_jump_move: float = 0.25
    """As a share of the way to the next jump, or to the end of the piece."""
    max_curvature_relief: float = 30.0
    """The cost may be this many times flatter once the rest of the control follows a jump."""
    min_drift: float = 0.8
    """A jump has drifted if it moved by this share of the step that held it on the last mesh."""
    max_drift: float = 0.1
    """A jump is new if the last mesh had none within this share of its piece."""
    drift_stride: float = 2.0
    """Drifting jumps are taken on by this multiple of their last move."""
    max_squeeze: float = 0.75
    """No step is shortened by more than this share, so that jumps never cross."""
    min_drift_gain: float = 0.3
    """Without outputs, jumps are followed while the cost falls by this share of `rtol`."""

    # Which candidates go on to a finer mesh.
    max_candidates: int = 3
    same_cost: float = 1e-4
    """Rough searches whose costs differ by more than this are in two basins."""
    same_constrained_cost: float = 1e-3
    same_controls: float = 0.02
    """Controls that differ by less than this share, on average, are in one basin."""
    nearly_feasible: float = 10
    """A candidate within this multiple of the allowed violation is ranked by its cost."""
    first_cost_margin: ByKind[float] = ByKind(0.01, 0.05)
    """A start may trail by this on the first mesh, and still win on a finer one."""
    work_for_candidates: float = 0.2
    """After this share of `max_work`, only the leader goes on."""

    # Finer meshes, and when a case ends.
    min_cut: float = 1.3
    """Every step is cut at least this much, so that no part of the error escapes comparison."""
    max_cut: float = 8.0
    """No step is cut more than this, so that one kink cannot take all the new steps."""
    steps_for_ends: ByKind[float] = ByKind(0.05, 0.15)
    """The new steps that go to each end of the run, as a share of a piece's steps."""
    multiplier_weight: float = 0.3
    """The weight of the path multipliers in placing steps, against one for the bends."""
    few_steps: int = 128
    """On so few steps three meshes can miss a kink alike, so the outputs' error counts twice."""
    steady_levels: int = 3
    """Once the cost and outputs have held on this many meshes, slacks need not settle too."""
    max_meshes_for_prices: int = 2
    """An answer goes on for up to this many more meshes, until its prices and gradients settle."""
    max_steps_for_prices: int = 512
    """On a finer mesh it goes on only for gradients, since those were asked for."""
    max_failed_levels: int = 3
    """A case is given up when its search has failed on this many meshes in a row."""
    max_infeasible_levels: int = 2
    stiff_at_bounds: bool = True
    """Whether a failed case counts as stiff if its rates at the bounds need too many steps."""


DEFAULT_TUNING = Tuning()
