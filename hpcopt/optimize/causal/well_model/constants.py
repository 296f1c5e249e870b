"""The tuning constants of the well model."""

import numpy as np

# What a simulation says of a well (Eq. 7).

# A well's usual rate is its own mean with this weight, and the typical well's with that.
USUAL_RATE_WEIGHTS = (0.8, 0.2)
# A well with less than this share of its usual rate shows nothing of its pressure and phases.
FLOWING = 0.02
# A well that misses its control by more than this share is at some other limit.
MISSED = 2e-3
# A well has a fixed efficiency if it gave the same share of rates that differ by this factor.
DIFFERENT_RATES = 1.02
# A control counts as out of reach from this share beyond its edge, and wholly so 1 / slope further.
OVERREACH_FROM, OVERREACH_SLOPE = 0.02, 5
# An injector's pressure is modelled once it has reached this share of its limit.
NEAR_PRESSURE_LIMIT = 0.7
# An output gets a regression of its own if the wells' streams leave this share of it varying.
LEFTOVER = 3e-4
# A gap in a series is filled from other steps, with weights that fall by e^this for each step.
FILL_DECAY = 3.0

# The features (Eq. 8).

# In a field of more wells than this, a well responds to itself and to sums of wells alone.
MOST_LINKED = 40
# Earlier rates fade by 1/e in so many mean steps.
DECAY_STEPS = 4.0
# The weights of the present and the fading window in the distance between two schedules.
PLAIN_WINDOWS = np.array([1.0, 0.5])
# A front moves with the field's rate and with the well's own by these weights, plus the last.
FRONT_SPEED = (0.75, 0.25, 0.02)
# The steps over which a fraction's slope and the fraction itself are smoothed.
SLOPE_SMOOTHING, FRACTION_SMOOTHING = 0.7, 1.0
# A flat fraction f may still move by this share of f (1 - f), and this of its steepest slope.
FLAT_AMPLITUDE = (0.3, 0.02)

# The prior (Eq. 9).

# The first variance of a coefficient. The blocks are for pressures, fractions and other series,
# their rows for the present, fading and cumulative windows, and the columns for the well itself,
# another producer, an injector and a sum of wells.
FIRST_VARIANCES = np.array([
    [[1, 0.01, 0.003, 1], [0.03, 0.001, 0.001, 0.1], [0.001, 1e-4, 1e-4, 1]],
    [[0.1, 0.003, 0.003, 0.3], [0.3, 0.02, 0.03, 1], [0.2, 0.03, 0.06, 0.5]],
    [[1, 0.3, 0.3, 1], [0.03, 0.003, 0.003, 0.1], [0.001, 3e-4, 3e-4, 0.003]],
])  # fmt: skip
# None falls below this share of its first value.
LEAST_VARIANCE = 0.01
# The components of a step's own variance, in the order that `regression` names them.
FIRST_COMPONENTS = np.array([0.25, 0.5, 0.3, 1e-3, 1e-3, 1e-4, 1e-4])
COMPONENT_RANGE = (1e-8, 100.0)
# The Hurst exponent of the coefficients' drift with distance.
DRIFT_EXPONENT = 0.7
# The harmonics of the horizon that a coefficient's trend is made of.
HARMONICS = (1, 2, 3)
# Until a simulation tells, a usual rate takes this share of the range of a pressure control. It is
# that of a very productive field, since too short a first step does less harm than too long a one.
FIRST_DRAWDOWN = 0.03
# Without a pressure control, it takes this share of the highest producer's pressure.
FIRST_DRAWDOWN_OF_PRESSURE = 0.3
# And this share of the change in a well's fractions is owed to what it has itself produced.
FIRST_OWN_SWEEP = 0.4
# A well's drawdown in a step is at least this share of its median over the steps, and that median
# at least this share of the other wells',
LEAST_DRAWDOWN = 0.3
# which is at least this share of the first drawdown.
LEAST_FIELD_DRAWDOWN = 0.1
# The variance of the iterate's own error where the well did not flow.
UNSEEN_OFFSET = 3.0
# The noise is 1 + this / (the rate over the usual one)^2 times larger.
FAINT_NOISE = 0.3
# A stopped well's pressure is put so many standard deviations above its estimate. Too high only
# delays its opening, but too low opens it by far more than was meant.
STOPPED_DEVIATIONS = 2.5

# The evidence update (Eq. 6).

# A link between two wells is held towards 1 as if by so many observations.
PSEUDO_COUNT = 2.0
# A fit to fewer simulations times wells than this is made twice, and learns from every well.
SMALL_FIT = 300
# The prior's means follow the wells' median once there are so many wells.
MEDIAN_FROM = 3
