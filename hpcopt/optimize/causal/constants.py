"""The tuning constants of `causal`. Those of its two regressions are in their own folders.

They were chosen on the tuning half of the benchmark's population. docs/causal.md has the method.
"""

# The local model.

# A later stage gives this relative weight to earlier objectives, and so wastes none of them.
EARLIER_OBJECTIVES = 0.02
# The well model is fitted to so many of the nearest simulations, or so many for each realization,
# or two wide rounds of them up to the last.
NEAREST, NEAREST_EACH, NEAREST_WIDE = 50, 12, 128
# The least and the most factor by which one update changes a variance in either model.
VARIANCE_FACTORS = (0.1, 10.0)
# The share of their past errors that counts a round later, when the two models are weighed. The
# well model is favoured, as if it had won so many trials more.
MIXING_MEMORY, MIXING_DOUBT = 0.7, 0.3

# Steps in rates.

# A unit step changes a producer's and an injector's rate by at most so many times its size.
UNIT_STEPS = (2.0, 6.0)
# A rate's size counts this share of a typical rate too, so that a stopped well can start.
TYPICAL_SHARE = 0.5
# Where a well is at a limit that the model cannot see, a step may ask this much more of it.
BLIND_STEP = 0.03
# A well whose rate would be under this much of a unit step is stopped, by a pressure that would
# take so many typical rates off it.
TRICKLE, STOP = 0.005, 0.5
# A producer at its pressure limit may give more than expected by so many times the step's RMS.
HEADROOM = 2

# Caps.

# A cap may have cut wells back in a step whose average is the first near it, and binds within the
# second.
NEAR_CAP, AT_CAP = 0.1, 0.02
# Under a cap that binds, a rate asks for this share more than its plan.
OVERSHOOT = 0.05
# Pressures ask for this share more or, where the cap is forced, so many times the least extra that
# they can.
PRESSURE_OVERSHOOT, FORCED_ASK = 1.0, 5.0
# A well under this share of the typical rate says nothing of what the others ask for.
FAINT = 0.05
# For so many iterations, the search does not move to group control.
OWN_WAY = 4

# The step.

# The RMS of the usual step: at first, from a good start, and at most.
FIRST_RADIUS, INHERITED_RADIUS, MOST_RADIUS = 0.25, 0.06, 0.5
# Its least value, which falls by the factor for each iteration that gains next to nothing.
LEAST_RADIUS, LEAST_RADIUS_DECAY = 0.03, 0.8
# The ratios of actual to predicted gain at which the radius is multiplied by each of the factors.
RATIOS, RADIUS_FACTORS = (-0.4, 0.1, 0.6), (0.6, 1.0, 1.7)
SOFTNESS_RANGE = (0.002, 30.0)
# The price on length is set again up to so many times, while the radius is under this share of the
# step.
AIMS, NEAR_RADIUS = 3, 0.85
# A limit that is broken by more than this sets the step's length, whatever the radius.
BROKEN = 0.05
# The price on the controls' change, beside that on the rates'. A rate's pressure drifts for years.
CONTROL_SHARE = 0.5
# The trials of a round, as far as it has room: a factor on the radius, and a clearance from the
# limits in errors of prediction. The first is the usual trial, and the second the safe one.
TRIALS = ((1, 0), (0.12, 1.5), (2.5, 0), (0.4, 0), (0.5, 1), (6, 0), (0.05, 2), (1, 1), (0.15, 0))
# If so many iterations have found nothing feasible, the clearances are so many times wider.
WIDER_FROM, WIDER = 3, 2.5
# The trials of a correction.
CORRECTIONS = ((0.02, 0.7), (0.02, 2.5), (0.1, 1.5), (0.02, 6))
# Its error grows by the first with each correction, for the simulator's noise, and by the second
# share of the largest margin, since margins differ from point to point.
CORRECTION_ROOM, MARGIN_ERROR = 0.001, 0.15
# Until one has been tried, a prediction is taken to miss by this much for a step of unit RMS.
FIRST_ERROR = 0.15
# The weights of the earlier misses and of a round's own.
ERROR_WEIGHTS = (0.3, 0.7)
# No variable moves by more than this.
LONGEST_STEP = 1.0
# The weight of the mean over all variables in each one's worth, which keeps the weakest from
# moving without bound.
MEAN_SHARE = 0.02
# Steps are smooth over this share of the horizon at first, and half of it so many iterations on.
SMOOTH_STEPS, SMOOTH_HALVED = 0.3, 3.0
# So many steps that failed are kept, and this share of their loss counts an iteration later.
FAILURES, FAILURE_MEMORY = 5, 0.7
# A loss counts as at most so many times the promise.
MOST_LOSS = 5.0
# The merit's penalty is so many times a limit's multiplier, or this share of the largest.
AUGMENTATION, INACTIVE_SHARE = 6.0, 0.3
# The share of its objective that is held against a point with controls far out of reach.
OVERREACH = 1e-3

# The perturbations.

# Their size for a single realization and for an ensemble, and the steps that they are smooth over.
PERTURBATION_SIZES, CORRELATION_LENGTHS = (0.06, 0.2), (3.0, 8.0)
# They shrink to so many times the radius, but by no more than the factor.
PER_RADIUS, MOST_SHRINKING = 2, 3
# With field rates alone, they are at least so many times the size that is lost in the noise.
ABOVE_NOISE = 4
# How strongly a gradient that holds a control at its bound damps its perturbation.
HELD_DAMPING = 4.0
# With the wells' rates, the first round has so many, and a round one more every so many iterations.
FIRST_PERTURBATIONS, MORE_EVERY = 2, 15
# Stages that divide the perturbations among them get at least so many each.
LEAST_SHARE = 3
# Late ones begin after so many iterations, and are due so many rounds after their own.
PROMPT_ROUNDS, LAG = 3, 6

# Smoothing.

# The share of the objective that a mean change of a whole range from step to step is priced at.
SMOOTHING = 0.07
# With fewer steps than this it is less in proportion, since a real trend takes larger changes.
SMOOTHED_STEPS = 20
# A change well under this is as good as none.
SMOOTH_ENOUGH = 0.03
# A mean change of this is held against an answer as much as controls that are out of reach.
ROUGH = 0.25

# Stopping.

# A stage has converged after so many iterations in a row with steps under `control_tolerance`.
SHORT_STEPS = 3
# For the first stage and for a later one: over how many iterations progress is judged, and the
# share of `objective_tolerance` that it must reach. Every floor rests on the first stage.
FIRST_PATIENCE, LATER_PATIENCE = (12, 0.1), (5, 1.0)
# The tolerance is relative to at most so many times the stage's gain, or to so many violations.
GAINS, VIOLATIONS = 5, 100
