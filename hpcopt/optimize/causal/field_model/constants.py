"""The tuning constants of the field model."""

import numpy as np

# So many differences are fitted, or so many rounds' worth if that is more, up to the most.
MEMORY, MEMORY_ROUNDS, MOST_REMEMBERED = 250, 4, 500
# A fit holds matrices of differences by differences for each step: at most so many entries.
MOST_ENTRIES = 2e7

# The features (Eq. 2).

# After the step's own control come the earlier ones, fading over so many mean steps.
DECAY_STEPS = (0.7, 2.5, 8.0, np.inf)
# A kernel is divided by the root of that length, or of this if it is less.
LONGEST_WINDOW = 8.0

# The prior (Eq. 4).

# The variance first given to each kernel, the step's own control first.
FIRST_VARIANCES = (1.0, 0.1, 0.03, 0.03, 0.01)
# Coefficients are correlated between steps over this share of the horizon, by a Matern 3/2 kernel,
SMOOTHNESS = 0.45
# of which so many eigenvectors are kept.
MOST_TIME_FUNCTIONS = 4
# The most coefficients that the steps may share: the size of a dense system.
MOST_SHARED = 1000
# The components of a step's own variance: constant, drift, realization, isotropic and noise.
FIRST_COMPONENTS = np.array([0.15, 0.3, 0.1, 1e-3, 1e-5])
LEAST_COMPONENTS = np.array([0.1, 1e-2, 1e-3, 1e-5, 1e-12])
MOST_COMPONENTS = np.array([1e2, 1e3, 1e2, 1e1, 1e1])
# The Hurst exponent of the sensitivities' drift with distance, and its scale.
DRIFT_EXPONENT, DRIFT_SCALE = 0.9, 3
# A step's size of sensitivities is drawn towards its neighbours', as if they had at least this
# share of its square.
LEAST_NEIGHBOUR = 0.25

# The evidence update (Eq. 6).

# The likelihood's gradient is taken from so many steps.
LEARNING_STEPS = 4
# A source's own factor is held towards 1 as if by so many observations.
PSEUDO_COUNT = 3.0
# A fit to fewer differences than this is cheap, and comes early, so it is repeated so many times.
SMALL_FIT, SMALL_FIT_UPDATES = 50, 3
