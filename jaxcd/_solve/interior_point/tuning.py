"""The numbers of the interior-point method that could be tuned, each with its reason.

None of them decides whether a point is accepted: that is the certificate's job. A poor value costs
steps, or ends in STALLED. ε is the precision, and a *rounding* is the error that `rounding.py`
allows an equation.
"""

# The start.
START_REGULARIZATION = 0.6  # δ is ε to this power of its row, at which no factorization fails
BEYOND_VIOLATION = 1.5  # Mehrotra's: the margin is at least this many times the worst violation
LIMIT_SHARE = 0.1  # of the limits' distance: the margin, where the rows do not set the size of x
MOST_FROM_LIMITS = 1000  # A distant limit cannot make the margin more times larger than this.
SLOPE_SHARE = 0.01  # of the mean slope: the least multiplier, if the prices fit all slopes
# The start is too far out on a cost whose slope has outgrown that at x0 faster than the first of
# these powers of the distance, for Newton's method comes back from there only slowly. Where x0 has
# no slope to compare with, only the second holds, which no usual polynomial reaches.
STEEP_POWERS = 3.5, 8
RETREAT = 4  # Each retreat from a steep cost divides the move by this.
GRADIENT_STEPS_PER_GOOD = 20  # In all they are about the work of three Newton steps.

# Interior steps.
SHORT_PREDICTOR = 0.1  # Below this length its second-order term is scaled down to match.
CURVED_SHARE = 0.1  # of the fall that is still to come in f: the least target for Σ s z
LEFT_OVER = (1e-4, 5e-3)  # of the nearest slack: the range that a step leaves
# x and the prices go different lengths only if f gives less than this share of the step's
# curvature. Otherwise that would spoil the balance between gradient and prices.
NEARLY_LINEAR = 0.1
UNSEEN = 0.75  # a residual below ε to this power, relative to x, is for the polish
FADING = 0.25  # the share of its damping that an entry keeps from one step to the next
ARMIJO = 0.1  # the share of the predicted gain that a step must achieve

# The proximal terms ρ and δ.
PROXIMAL_SHARE = 0.01  # ρ over the barrier. It is what limits ten scales away add to the Hessian.
# ρ is at least ε to this power times an entry's slopes over its room, so that rounding in the
# slopes cannot carry a flat entry far.
LEAST_PROXIMAL = 2 / 3
STEP_ERROR = 0.1  # of the rows' residual: an interior step that leaves more raises ρ
MOST_ADAPTATION = 100  # ρ changes by at most this factor in a step, as errors are rough guides.
AFTER_FAILURE = 16  # δ grows by this factor, so that a few failures cover all the digits.
TALL_DELTA = 0.8  # Eliminating dy divides by δ, which is ε to this power so that digits are left.
# A sparse order may take a row's δ as a pivot, and its inverse then blurs the tiny ρ of flat
# entries. So those count this many times in δ. On power grids both 1 and 64 cost tens of steps.
FLAT_WEIGHT = 4
PRICE_NOISE = 10  # Rounding in a row may move its price by 1/this of a typical slope.

# Refinement.
KRYLOV_MOVES = 8  # This many are kept. With 4, a power grid of 10,000 buses does not finish.
SLOW_REFINEMENT = 0.01  # A solve that leaves less of the residual needs no such help.
SHRINKING = 0.5  # Corrections that keep more than this share of their size are noise.
ACCURATE_STEP = 1e-3  # An interior step that leaves this share of the rows' residual is solved.
STEP_SOLVES, POLISH_SOLVES = 4, 12  # Beyond these a new factorization gains more.
SOLVED = 0.7  # roundings, which leaves the rest for the certificate's own arithmetic
# Residuals of fewer roundings are noise. Following them would move tied entries for nothing, and
# pass the rounding of large rows on to small ones.
SLOPE_NOISE = 0.6
ROW_NOISE = 0.15
# Where the Hessian foretold a slope's change to this share, refinement uses the true slope. It then
# takes Newton steps of its own, each of which gains a digit or more.
TRUSTED = 0.1

# The polish.
# Polishing begins when Σ s z is below √ε of the scale of f, or already below this share if the
# last step cut the barrier by the second number and left no entry in doubt.
EARLY_POLISH = 1e-3
TENFOLD = 0.1
# With up to this many rows, Newton's method on the prices takes no more steps than the barrier.
FEW_ROWS = 64
FAR_STEPS = 20  # on the prices. With 61 rows, 999 in 1,000 cold starts need fewer.
BACKTRACKING = 4  # A singular Hessian makes a step too long by many decades.
CONFIRMING_STEPS = 8  # within the tolerance, where a degenerate active set may cycle for ever
STEEP = 2  # A slope that changes this many times more than foretold has outrun its Hessian.

# Kinks that are found in the costs.
KINKS_KEPT = 3  # for each entry: the one that it ends on, and a neighbour on either side
UNEXPLAINED = 0.25  # the share of a gradient's change that starts a search
SHARP = 100  # a jump is this many times what the curvature gives across the width
KNOT_ACCURACY = 1024  # x may yet get this much smaller, and a knot near 0 must still be accurate

# Derivatives.
# ρ starts at ε to this power of a typical slope over a typical x. That is well above rounding, so
# that flat entries do not swamp their rows, and below √ε, so that two refinements undo it.
FIRST_PROXIMAL = 0.6
ROUND_SOLVES, ROUNDS = 4, 12  # The rounds are enough for ρ to adapt by 1/ε.

# Trouble.
MAX_STEPS = 300  # twice what bisecting a price and a barrier down to rounding can take
PROGRESS = 0.9  # A measure makes progress when it falls to this share.
# Steps without progress, and elastic steps: about twice what solvable problems have needed.
PATIENCE = 20
ELASTIC_STEPS = 80
LEAST_BARRIER = 4  # a power of ε, which is enough for a row ε³ times the size of the rest
SHORT_STEP, OPENING_STEPS = 0.2, 4  # The first few steps are often short for no deeper reason.
FAR = 100  # times the start: a move that may be along a ray, or a scale that has outgrown it
RESTARTS = 4  # Each gains three decades or more.

# A proof of infeasibility is found before the prices of the other rows have become negligible. The
# rows at fault usually have at least this share of the largest weight.
MAIN_ROWS = 0.1
