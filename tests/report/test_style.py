from pathlib import Path

import pandas as pd

from latentda.report.calibration import Calibration
from latentda.report.ranking import Sweep, SweptJob, draw_objective
from latentda.report.style import save_figure, styled
from latentda.verification.summary import Objective


def test_logarithmic_axes_show_plain_numbers():
    rows = pd.DataFrame({"value": [1.0], "status": "used", "prior_mean": 0.0, "prior_spread": 1.0})
    rows = rows.assign(posterior_mean=1.0, posterior_spread=0.5)
    misfits = Calibration(None, None, rows, pd.DataFrame({"misfit": [7.0, 0.9]}), "").plot()
    jobs = [SweptJob(rate, {"rate": rate}, Objective("crps", 1.0, None, None, 0)) for rate in ("0.001", "0.1")]
    with styled():
        rates = draw_objective(Sweep(".", "crps", ["rate"], jobs, False))
    for axis, expected in ((misfits.axes[0].yaxis, {"1", "2"}), (rates.axes[0].xaxis, {"0.001", "0.1"})):
        save_figure(axis.figure, Path("figure.png"))
        labels = {label.get_text() for label in axis.get_ticklabels(which="both")}
        assert expected <= labels and "$" not in "".join(labels)
