"""The layout of the controllers' *state*, of their *options*, and of the *results* of a step.

Each is a vector of floats. The state belongs to a target, and the options follow from the settings.
The results carry one row between Python, which takes its step, and the kernels.
"""

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead

# The state begins with the review's: the further work that is saved up, in ordinary rows; how many
# more rows it takes to count a target that jumped as found; and the rows after which levels other
# than 1 are weighed again, with those that have gone by.
SAVED, SETTLING, LEVELS_WAIT, LEVELS_WAITED = range(4)
# Rejuvenation's: the share of particles that resampling took, and the moves, since it was last due;
# and how many times it is due between measurements of what is slow, with those that have gone by.
LOSS, MOVES, MIXING_WAIT, MIXING_WAITED = range(4, 8)
# The guided proposal's: whether it is in use; the rows that both moved and observed; the running
# means of the log ESS, and of the log of the guided ESS over the prior's; and its trials so far,
# the rows between two, and the row of the next.
GUIDED, GUIDABLE_ROWS, LOG_ESS, ESS_GAIN, TRIALS, TRIAL_WAIT, TRIAL_ROW = range(8, 15)
# The ordering's: the chosen split, and the chance that it had; whether it is on trial, and has met
# a reading yet; and the count, running mean and running spread of the rewards.
CHOSEN, CHANCE, ON_TRIAL, OBSERVED, REWARDS, CENTRE, SPREAD, SPLITS_AT = range(15, 23)
# Then each split has its gain, its probability before exploration, and its trial's tally. Its
# *form* is its own number if it is the favourite, and else that plus the number of splits.
GAIN, PROBABILITY, TALLY, FORM, SPLIT_SIZE = range(5)
# Last, for each number of readings from 1, how such rows usually fit. With no rows it is unknown.
FIT_MEAN, FIT_DEVIATION, FIT_ROWS, FIT_SIZE = range(4)

# The options of the review: whether there is one; whether it is all that can tell that particles
# have gone astray; the nats below the usual fit that start a rescue; and the log of the gate.
REVIEWS, WATCHES, MARGIN, LOG_GATE = range(4)
# The ESS at or below which a move resamples.
RESAMPLE_BELOW = 4
# The setting `tuning.proposal`, and the log ESS of the prior below which guiding could pay.
PROPOSAL, SCARCE = 5, 6
PROPOSALS = {"prior": 0, "guided": 1, "auto": 2}
# How many splits there are to choose from, or 0; and the settings of the ordering.
SPLITS, HEDGES, REWARD, GAMMA, ETA, OPTIONS = range(7, 13)
REWARD_KINDS = {"ess": 0, "likelihood": 1, "prediction": 2}

# The results begin as NaN. The kernels write the moves since rejuvenation was last due, how far the
# fit is below that which needs a rescue, and an alarm's age or -1.
RECENT_MOVES, SHORTFALL, AGE = range(3)
# Python writes the ESS of the row's first try, if that teaches anything. Then the step's log
# predictive density; its *fit*, which is that over the highest that the sensors can give; how many
# readings the fit is of, or 0; how many it is the worst of; whether any score needs draws; and
# whether all have been made that can be.
FIRST_ESS, ROW_LOGLIK, FIT, FITTED, WORST_OF, DRAWN, SCORED, MOMENTS_AT = range(3, 11)
# Then come each column's mean; each one's sd; each reading's score for the alarms, and then for the
# diagnostics; and what each split earned.


@piece
def split_state(state: Reals, split: int) -> Reals:
    return ahead(state, SPLITS_AT + SPLIT_SIZE * split)  # type: ignore[no-any-return]
