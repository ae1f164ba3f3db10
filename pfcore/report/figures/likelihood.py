"""The variance of the log-likelihood, and which observations it comes from."""

import xarray as xr

from pfcore.report.figures import marks
from pfcore.report.figures.marks import GUIDE, PARTICLES
from pfcore.report.figures.sheet import Sheet


def likelihood(record: xr.Dataset) -> Sheet | None:
    varies = (record["log_likelihood_variance"] > 1e-20).any("n_particles").values
    if not varies.any():
        return None
    terms = (
        marks.distinct(record, "predicted_likelihood_constant_by_time") if record.sizes["time"] > 1 else []
    )
    caption = "The variance of the log-likelihood estimate, with 95% intervals."
    if terms:
        caption += (
            " On the right, each observation's part of the limit of N times that variance: the particles "
            f"that it costs for a variance of 1, once the variance falls as 1/N.{marks.thinning(record)}"
        )
    sheet, ladder = Sheet(caption, 1 + bool(terms), columns=2), record["n_particles"].values
    panel = sheet.panels[0]
    panel.set(xscale="log", yscale="log")
    for series, style in marks.by_filter(sheet, record, only=record["filter"].values[varies].tolist()):
        marks.points(panel, ladder, marks.estimate(series, "log_likelihood_variance"), style)
    marks.predicted_lines(sheet, panel, record, "predicted_likelihood_constant", ladder, 1 / ladder)
    for variance in record["target_likelihood_variance"].values:
        sheet.key("target", **GUIDE)
        panel.plot(ladder[[0, -1]], [variance, variance], **GUIDE)
    sheet.label(panel, PARTICLES, "variance of the log-likelihood")
    if terms:
        panel = sheet.panels[1]
        for values, colour in terms:
            marks.through_time(panel, record, values, {"color": colour or "0.2", "linewidth": 0.8})
        panel.set_ylim(bottom=0)
        sheet.label(panel, "time", "particles", "what each observation costs")
    return sheet
