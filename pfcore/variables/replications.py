"""The variables of replications.zarr."""

from enum import IntEnum

from pfcore.variables.base import Variable


class Status(IntEnum):
    PENDING = 0
    OK = 1
    COLLAPSED = 2


RUN = ("record", "filter", "n_particles", "replication")

REPLICATIONS = {
    "estimate": Variable((*RUN, "time", "functional"), "particle estimate of the functional"),
    "redraws": Variable((*RUN, "time"), "predictions drawn again to reach the threshold", "int32"),
    "ess": Variable((*RUN, "time"), "effective sample size before resampling"),
    "log_likelihood": Variable(RUN, "log of the likelihood estimate"),
    "exhausted": Variable(RUN, "steps that used every redraw without reaching the threshold", "int32"),
    "status": Variable(RUN, "0 pending, 1 ok, 2 collapsed", "int8"),
}


#: Stored only if a filter of the study gives them. They are NaN for its other filters.
OPTIONAL = {
    "estimate_variance": Variable(
        (*RUN, "time", "functional"), "the run's own estimate of the variance of its error"
    ),
    "log_predictive": Variable((*RUN, "time"), "this observation's term of the log-likelihood estimate"),
}


#: What `run_filter` can keep beside those. No study stores them.
KEPT = {
    "trajectory": Variable((*RUN, "time", "component"), "one ancestral path, drawn by the final weights"),
    "particles": Variable((*RUN, "time", "particle", "component"), "the particles behind the estimate"),
    "weights": Variable((*RUN, "time", "particle"), "normalised weight of the particle"),
}
