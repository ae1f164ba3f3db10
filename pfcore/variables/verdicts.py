"""The words that a summary stores: verdicts, their reasons, and the kinds of particle count."""

from enum import StrEnum

BAND = 0.15  # a rate is confirmed if its interval lies within this fraction of the theory's slope
LOST_SDS = 3  # the track is lost where the error is above this many exact posterior sd


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    SLOWER = "slower"
    FASTER = "faster"
    INCONCLUSIVE = "inconclusive"


class Reason(StrEnum):
    """What decided a verdict. Stored in `reason_code`; `reason` says it in sentences."""

    WITHIN_BAND = "within_band"  # confirmed
    BEYOND_BAND = "beyond_band"  # slower or faster, and no diagnostic explains it
    BIAS = "bias"  # a bias that particles do not remove: slower or inconclusive
    SLOW_BIAS = "slow_bias"  # one that falls more slowly than the noise: the same
    HEAVY_WEIGHTS = "heavy_weights"  # the weights lack the moments that the rate needs: the same
    # The rest are all inconclusive.
    WIDE_INTERVAL = "wide_interval"  # the interval crosses an edge of the band
    CURVED = "curved"  # even the top three points are not on a line
    LOST_TRACKS = "lost_tracks"  # lost tracks rule the moment: the ladder is too low
    RARE_LOSSES = "rare_losses"  # the same, for lost tracks that are too rare for the replications
    HEAVY_TAIL = "heavy_tail"  # single replications carry the moments
    COLLAPSED = "collapsed"  # runs collapsed within the window
    REFERENCE_ERROR = "reference_error"  # the reference is too coarse for errors this small
    UNRELIABLE_REFERENCE = "unreliable_reference"  # a pool that may be wrong as a whole: no slope
    FEW_REPLICATIONS = "few_replications"
    FEW_PARTICLE_COUNTS = "few_particle_counts"  # fewer than three: no slope
    NO_ERROR = "no_error"  # the error is zero, or rounding: no slope
    NOT_FINITE = "not_finite"  # the moment overflows or is undefined: no slope
    INFINITE_MOMENT = "infinite_moment"  # the moment is infinite at every N: no slope
    TOO_RARE = "too_rare"  # the functional depends on an event that the particles do not reach
    NOT_ASKED = "not_asked"  # the study's goal is the likelihood: no slope, and an empty verdict
    NO_PARTICLES = "no_particles"  # the filter has none: no slope


class Basis(StrEnum):
    """What kind of answer a particle count is. Stored in the variables that end in `_basis`."""

    MEASURED = "measured"  # interpolated within the ladder
    EXTRAPOLATED = "extrapolated"  # above the ladder, at a rate that was measured
    ROUGH = "rough"  # either of those, from runs too noisy to promise the target
    AT_MOST = "at_most"  # this N of the ladder meets the target, and nothing is known just below it
    MORE_THAN = "more_than"  # the largest N does not, and the rate above it is not known: NaN
    OUT_OF_REACH = "out_of_reach"  # a bias is above the target: inf
    ANY = "any"  # the filter uses no particles, and meets the target: 1
    BIASED = "biased"  # its likelihood estimate is biased, so no N makes pseudo-marginal MCMC exact: NaN
