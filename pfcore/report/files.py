"""The names of the CSV tables, which the workflow must know before anything heavy is imported."""

#: Every one is always written, if only with its header.
TABLE_NAMES = (
    "rates",
    "interventions",
    "moments",
    "errors",
    "sup_rates",
    "exceedances",
    "comparisons",
    "particles_needed",
    "particles_for_likelihood",
    "particles_to_beat",
)
