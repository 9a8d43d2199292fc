"""The tuned constants of `draw_design`, `DesignEngine` and `select_subset`, with their reasons.

They were chosen by experiment: on the first ten sizes of the `design_quality` benchmark, on the
`constrained` and `subset` benchmarks, and on the functions of `benchmarks/objectives.py`.
`benchmarks/ablation.py` changes each in turn and reports what that costs. Delete a constant that it
cannot tell from its absence.

Read them as `tuning.NAME` when they are used, so that the ablation's changes take effect.
"D" is the effective dimension, the sum of the columns' rates, and a "spacing" is the typical
distance between neighbours.
"""

# The one-shot design on the cube: its terms. The loss is the sum of weight * log(energy).

DISCREPANCY_WEIGHT = 0.5  # It keeps the discrepancy level with searches that minimise only that.
UNEVENNESS_WEIGHT = 0.4  # It buys covering and a lower kriging variance.
CROWDING_WEIGHT = 0.02  # Small, because this energy ranges over many orders of magnitude.
CROWDING_SHARPNESS = 16  # It falls by e in a quarter of a spacing, so only the closest pairs count.
PACKING_ROOM = 1.5  # Good designs have squared spacings 1 + this / D times those of random points.

# The reward for varied distances from the centre. It lowers a fitted GP's error on bowls, and
# costs some separation.

RADIAL_WEIGHT = 0.24
RADIAL_TILT = 2  # Over sqrt(D). Without a tilt the reward sends points into the corners.
# The reward is halved at so many points per column, since fewer cannot show curvature anyway.
RADIAL_POINTS_PER_COLUMN = 3.3
RADIAL_FADE_POWER = 4  # How abruptly it fades past that threshold.

# Annealing.

HOTTEST = 1.5  # Over (number of points * D^2), which is about what one swap does to the loss.
COOLING = 6  # The first temperature over the last. Colder steps would change almost nothing.
TEMPERATURES = 24  # Each also leaves a design for the final choice.
BLOCK_SIZE = 128  # The most points that swap among themselves. A step costs its square.

# The budget, in pairs of points visited; see `sweep_budget` for the formula.

USUAL_WORK = 2.2e7  # About a second. Designs of usual sizes gain little from more.
EXTRA_WORK = 800  # With its power, this gives 10,000 points in 10 columns a sweep or so.
EXTRA_POWER = 0.7
STEP_OVERHEAD = 7000  # What the NumPy calls of one step cost, whatever its size.

# The final choice among the annealed designs adds this times the log covering radius to the loss.

COVERING_WEIGHT = 0.8
COVERING_PROBES = 4096  # The points that estimate the radius.
PROBE_DIVISORS = (-0.3, 1.2)  # This range puts a fifth of them on corners, and most on the faces.

# Designs for a single criterion.

SINGLE_EFFORT = 1.5  # One term is quicker than four, so it gets more sweeps in the same time.
LONE_DISCREPANCY_WEIGHT = 1.0  # A weight is an inverse temperature, when there is only one.
MAXIMIN_WEIGHT = 0.18  # Times sqrt(points), over the sharpness.
MAXIMIN_SHARPNESS = 18  # A sharper kernel is nearer to the least distance, but harder to search.
PERIODIC_COLUMNS = 6  # In more, annealing beats the periodic designs.

# Old points on the cube.

CLUSTER_RADIUS = 0.4  # In spacings. A point this near to an earlier one carries no mass.
THINNING_ROUNDS = 3  # After just one, a dense cluster would still count for too many points.

# The engine's own sequence on the cube, which is planned in blocks.

FIRST_BLOCK = 8  # In a smaller block, the strata would leave the points too little freedom.
# Up to so many points, a block doubles the design. Later ones are smaller, or one call would wait
# for minutes; and they get this share of the effort, since each sweep is long.
LARGEST_DOUBLING = 1024
LATE_EFFORT = 0.35
LEAST_VISITS = 10  # To a column, in all. With fewer, some new points stay on top of old ones.
FULL_EFFORT_BLOCK = 200  # A smaller block gets its share of the one-shot design's budget.
# Past so many points the discrepancy's weight grows as their root, as Sobol' gets hard to beat.
EVEN_SIZE = 8
MOST_GROWTH = 3  # Any more would cost a GP's error more than it gains.
PLAN_BLOCK_SIZE = 64  # As `BLOCK_SIZE`. So low a discrepancy bears fewer swaps at once.
PLAN_CROWDING_WEIGHT = 0.03  # Above the one-shot design's, as later blocks cannot move the points.
# A block is put in order by the cost of adding one point, as below. But its points are evenly
# spread already, so it takes a stronger repulsion.
ORDER_REPULSION = 0.25

# One point at a time among others' on the cube. Weights are relative to that of the discrepancy.

ADDITION_UNEVENNESS_WEIGHT = 1.8  # It trades a little discrepancy for separation and covering.
# One point cannot rearrange its neighbours, so finer holes and a softer repulsion suit it.
ADDITION_UNEVENNESS_SHARPNESS = 2
ADDITION_CROWDING_SHARPNESS = 8
# The weight of the crowding grows with D, as distances concentrate and it has less to tell apart.
REPULSION = 0.13
REPULSION_PER_COLUMN = 0.01
REPULSION_COLUMNS = 100  # It stops growing here, or it would outweigh the discrepancy.
GAP_REWARD = 1.2  # Over sqrt(D), for a value's room in its column. It keeps the projections even.
GAP_POWER = 3  # A gap's odds of being tried are its width to this power.
WALL_GAP_ODDS = 3.4  # A gap at a wall has a point on one side only, so it counts as 1.5^3 as wide.
GAP_MARGIN = 0.1  # Values are not tried in this share at either end of a gap.
# The numbers of starts and of values for each column are TRIES / sqrt(points so far), up to a
# limit. A point costs their product, so this keeps long sequences quick.
TRIES = 400
MOST_TRIES = 24
SECOND_PASS_COLUMNS = 32  # Up to so many columns, the descent visits each twice.

# Choosing from a pool.

CANDIDATES_FOR_EACH = 8  # The least for each point, so that the last ones still have a choice.
LEAST_CANDIDATES = 4096  # They also represent the space, which fewer do too roughly.
SUBSET_CANDIDATES = 8192  # More for a table, whose rows cannot be polished afterwards.
MARGINAL_WEIGHT = 1.0  # Of a table's columns one by one, beside its whole rows. It evens each out.
LARGEST_BALL = 1 / 16  # Of the space. Old points are weighed by the crowd within no larger a ball.
LIGHT_PENALTY = 0.02  # For a shared level, in mean potentials, while the points find their places.
NOISE_RANK = 9  # The unit of temperature is the range of the scores of so many best replacements.
NOISE = 0.7  # The first temperature, in that unit. It falls to zero.
SWEEPS = 60  # Of replacements, when the candidates are the result.
SWEEPS_BEFORE_POLISH = 16  # Fewer, when they will be moved anyway.

# Polishing on a constrained space.

POLISH_ROUNDS = 120
MOMENTUM = 0.85  # Plain steps are so short that they would need several times the rounds.
EVENNESS = 0.07  # The pull towards each column's quantiles. It trades covering for even columns.
