"""The tuning constants of `causal`. Those of its two regressions are in their own folders.

They were chosen on the benchmark's fields, apart from the held-out ones. docs/causal.md has the
equations, and what the method loses without each heuristic. Lengths are in normalized controls or,
in rates, in unit steps (Eq. 10). A pair that is "by space" is for the controls, then for rates.
"""

# The local model (Eqs. 1, 11 and 12).

# A later stage gives this relative weight to earlier objectives, and so wastes none of them.
EARLIER_OBJECTIVES = 0.02
# The well model holds dense matrices of this many wells times steps, at most.
MOST_CELLS = 2400
# It is fitted to the nearest simulations: so many for `NEAREST_AT_WELLS` wells, and more for fewer.
NEAREST, NEAREST_AT_WELLS, NEAREST_PER_REALIZATION, MOST_NEAREST = 36, 30, 12, 200
# The least and the most factor by which one update changes a variance in either model (Eq. 6).
VARIANCE_FACTORS = (0.1, 10.0)
# The share of the two models' past errors that still counts a round later.
MIXING_MEMORY = 0.7
# What neither model foresees draws the best weight towards the middle, so it is stretched.
MIXING_STRETCH, MIXING_SHIFT = 1.5, 0.2
# The field model starts with no weight, as if after so many simulations.
MIXING_PSEUDO_COUNT = 0.3
# The models are judged on the constraints that are this near their limits.
JUDGED_WITHIN = 0.2

# Steps in rates (Eq. 10).

# A unit step changes a producer's and an injector's rate by at most so many times its size.
UNIT_STEPS = (2.0, 6.0)
# A rate's size counts this share of a typical rate too, so that a stopped well can start.
TYPICAL_SHARE = 0.5
# The typical rate at the iterate is at least this share of that over all the simulations fitted.
LEAST_TYPICAL = 0.1
# A well is taken to give at least this share of a rise in its total rate as its controlled phase.
LEAST_CONTROLLED_SHARE = 0.3
# A realization that falls this share behind the best one no longer follows its rate control.
BEHIND = 0.5
# Where a well is at a limit that the model cannot see, a step may ask this much more of it.
BLIND_STEP = 0.03
# A rate that is cut by this share is set to what it should average, whatever its peak was.
GAP_CLOSES = 0.1
# A well whose rate would be under this much of a unit step is stopped.
TRICKLE = 0.005
# Its pressure then clears the edge by so many times the field's fall in a step, and this unit step.
CLEARANCE_FALLS, CLEARANCE_STEP = 1.2, 0.05
# A producer at its pressure limit may give more than expected by so many times the step's RMS.
HEADROOM = 2
# It is at that limit when no more than this share of its drawdown is left.
AT_LIMIT = 0.02

# The trials (Eq. 13). A triple is for the usual, the safe and the bold one.

TRIAL_RADII = (1.0, 0.25, 2.0)
# From so many realizations on, a round has just one trial.
ENSEMBLE_FROM = 3
# There, so many safe trials in a row may mend what a usual one broke.
SAFE_TRIALS_IN_A_ROW = 3
# A round with fewer perturbations than this does without the bold trial.
BOLD_FROM = 7
# In rates, the safe trial is this much shorter again when its gain would not pay for its back-off.
SAFE_SHRINK = 0.12
# No variable moves by more than so many of the trial's radii,
STEP_BOUND = 2
# or, if that is more, by so many of the stage's radii up to this length,
SHORT_STEP_BOUND, SHORT_STEP = 10, 0.3
# or, in rates, by so many times the worst violation.
VIOLATION_STEP_BOUND = 3
# The QP prices a violation rather than pay a multiplier above this.
QP_PENALTY = 10.0
# Its accuracy, and that of a solution of which only the length is used.
QP_ACCURACY, ROUGH_QP_ACCURACY = 1e-4, 1e-2
# A QP in more rates than this is dear to polish, and gains nothing that its model could tell.
MOST_POLISHED = 200
# Constraints within this are near their limits. In rates, they are in the QP from the first.
LIKELY_ACTIVE = 0.5

# The QP's diagonal (Eq. 14).

# The weight of the objective's own gradient beside the Lagrangian's.
OBJECTIVE_SHARE = 0.01
# By space, the weight of a variable's own gradient beside those of its type and step.
OWN_SHARE = (0.3, 0.2)
# The weight of the mean over all variables, which keeps the weakest from moving without bound.
MEAN_SHARE = 0.02
# By space, what a variable that is held at a bound counts for in those means.
HELD_WEIGHT = (1.0, 0.03)
# A rate this near zero is held there too.
NEARLY_STOPPED = 0.02
# In rates, the exponents of the gradient and of the worth of the volume that a variable moves.
WORTH_EXPONENTS = (0.4, 0.6)
# No step's volumes are worth less than this share of the dearest step's.
LEAST_PRICE = 0.01

# The back-off from the constraints (Eq. 15).

# The safe trial first keeps so many errors of prediction clear of each constraint.
FIRST_BACKOFF = 1.5
# Factors on it after a safe trial that was feasible, and after one that was not.
BACKOFF_FACTORS = (0.85, 1.3)
# Its least value, and by space its greatest.
LEAST_BACKOFF, MOST_BACKOFF = 1.3, (5.0, 3.0)
# Before any trial, a prediction is taken to miss by this share; the first is for a model that has
# seen one round of field rates alone.
FIRST_ERRORS = (0.5, 0.25)
# The share of `constraint_tolerance` that a trial counts on.
TOLERANCE_USED = 0.7
# The back-offs of the two trials that repair a verified point.
REPAIR_BACKOFFS = (0.7, 2.0)
# How far above its floors each of the two aims.
FLOOR_ROOMS = (0.0005, 0.0015)
# Each repair that fails adds room for the simulator's noise: what it missed by, within these.
REPAIR_ROOM = (0.002, 0.005)
MOST_REPAIR_ROOMS = 5
# A repair may be so many times longer for leaving the steps before the first broken limit alone.
LONGER_REPAIR = 2
# After so many iterations, a later stage repairs its iterate if its best point has less than this
# share of that one's gain.
LAGGING_AFTER, LAGGING_SHARE = 4, 0.25

# The merit functions (Eqs. 16 and 17).

# A factor on the penalties of the l1 merit.
PENALTY_FACTOR = 1.5
# A constraint without a multiplier is priced at this share of the dearest.
INACTIVE_PRICE = 0.3
# In the augmented Lagrangian: the most slack that earns credit, the share of its price that an
# inactive constraint's violation pays at once, and the weight of the square of a violation.
MOST_CREDITED_SLACK, INACTIVE_SLOPE, AUGMENTATION = 0.05, 0.5, 2
# The share of its objective that is held against a point with controls far out of reach.
OVERREACH = 1e-3

# The radius (Eqs. 18 and 19).

# By space: the first radius and the greatest.
FIRST_RADIUS, MOST_RADIUS = (0.3, 0.4), (1.0, 30)
# The first radius of a stage that starts from another run's answer, or between a front's ends.
INHERITED_RADIUS = 0.2
# The most that it is once a stage has begun to close.
CLOSING_RADIUS = 0.03
# With a bold trial: a factor for the trial that wins, and one if none does.
RADIUS_AFTER_WIN, RADIUS_AFTER_LOSS = (1.0, 0.7, 1.5), 0.5
# Without: the ratios of actual to predicted gain that part four bands, and a factor for each band.
POOR_RATIO, GOOD_RATIO = 0.2, 0.6
RADIUS_BY_RATIO = (0.6, 0.8, 1.0, 1.7)
# A step that fails through a wrong gradient fails at any length, and only more simulations mend
# that. So the radius stays above the first of these, times the second for each iteration since
# the best point last gained the third, as a share of `objective_tolerance`.
LEAST_RADIUS, LEAST_RADIUS_DECAY, RECENT_GAIN = 0.1, 0.8, 0.5
# Factors on the step scale of a variable that turns back and of one that keeps its course.
STEP_SCALE_FACTORS = (0.6, 1.3)
STEP_SCALE_RANGE = (0.1, 4.0)

# The perturbations (Eq. 20).

# In the controls: the usual size, the greatest, and the steps over which they are correlated.
PERTURBATION_SIZE, MOST_PERTURBATION_SIZE, CORRELATION_LENGTH = 0.06, 0.18, 2.0
# They are at least so many times the size whose effect equals the simulator's noise.
ABOVE_NOISE = 4
# In rates, for a single realization and for an ensemble.
RATE_PERTURBATION_SIZES, RATE_CORRELATION_LENGTHS = (0.06, 0.2), (3.0, 8.0)
# They shrink with the radius there, but by no more than this factor.
MOST_SHRINKING = 3
# A control with a narrow range is perturbed by up to so many times more of it.
MOST_BOOST = 4.0
# How strongly a gradient that holds a control at its bound damps its perturbation, and how far.
HELD_DAMPING, MOST_DAMPING = 4.0, 0.02
# In rates: the first round's perturbations, and those added by each trial under `GOOD_RATIO` after
# so many iterations.
FIRST_PERTURBATIONS, EXTRA_PERTURBATIONS, EXTRA_AFTER = 2, 0.5, 3
# Stages that divide the perturbations among them get at least so many each.
LEAST_SHARE = 3
# A well that has never flowed is tried at its lower bound once it has been this near it.
NEARLY_OPEN = 0.05

# Smoothing (Eq. 22).

# The share of the objective that a mean change of a whole range from step to step is priced at.
SMOOTHING = 0.07
# With fewer steps than this it is less in proportion, since a real trend takes larger changes.
SMOOTHED_STEPS = 20
# With field rates alone, a first stage near its limits starts to smooth after so many
# iterations. Before that, smoothing makes its safe trials break those limits more often.
SMOOTHED_AFTER = 5
# A change well under this is as good as none.
SMOOTH_ENOUGH = 0.03
# An answer gives up at most this share for being smoother, and most of it against such a change.
MOST_FOR_SMOOTHNESS, ROUGH = 1e-3, 0.25

# Stopping (Eq. 21).

# A stage has converged after so many iterations in a row with steps under `control_tolerance`.
SHORT_STEPS = 3
# For the first stage and for a later one: over how many iterations progress is judged, and the
# share of `objective_tolerance` that it must reach. Every floor rests on the first stage.
FIRST_PATIENCE, LATER_PATIENCE = (12, 0.1), (5, 1.0)
# The tolerance is relative to at most so many times the stage's gain, or to so many violations.
GAINS, VIOLATIONS = 5, 100
# The wait is so many times longer while the merit still falls by so many tolerances.
LONGER_WAIT, MERIT_TOLERANCES = 3, 5
# A later stage's multipliers say whether its floors bind after so many iterations.
SETTLED_MULTIPLIERS = 2

# Feasibility restoration, with field rates alone.

# It is due when so many iterations leave more than this share of the violation.
STALLED_ITERATIONS, STALLED_SHARE = 2, 0.9
# A model that has once been so wrong is trusted over shorter steps.
RESTORED_RADIUS = 0.1

# The search for the edges of controls that are out of reach, with field rates alone.

# Factors on a control's distance from its lower bound. The first confirms a suspect.
LADDER = (0.8, 0.6, 0.42, 0.26, 0.13, 0.05, 0.015, 0.003)
# A control is suspect if its effect seems under this share of that quantile of all the effects,
WEAK_EFFECT, STRONG_QUANTILE = 0.05, 0.9
# or, where that is known, under this share of what its well would add by achieving it.
MISSING_EFFECT = 0.5
# An output is unchanged if it moves by less than this share of its series' size.
UNCHANGED = 1e-4
# The most groups of wells that are confirmed, and that are lowered, apart from each other.
MOST_GROUPS = (10, 3)
MOST_EDGE_SEARCHES = 4

# Limits that cannot be met.

# Only a limit that is broken by so many times `constraint_tolerance` is named.
CLEARLY_BROKEN = 5
# A control this near a bound is on it, and any other is credited with moving at most so far.
ON_BOUND, CREDITED_MOVE = 0.01, 0.3
# Bounds are in the way if they block this share of the effects, and the rest mend less of it.
BLOCKED_SHARE = 0.5
# A bound is named if its control has this share of the strongest one's effect.
NAMED_SHARE = 0.05
