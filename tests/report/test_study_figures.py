"""The numbers that a study's figures draw."""

import numpy as np
import pytest
from made_scores import made_scores, made_study
from scipy import optimize, stats

from latentda.report.study_figures import crps_against, skew_normal_densities


def study_of(means, **settings):
    """Return a study with a CRPS for each (filter, amplitude, skewness), whose interval is from −0.1 to +0.3."""
    study = made_study(dict.fromkeys(means, made_scores([1])), **settings)
    for entry in study.entries:
        mean = means[entry.name, *entry.case]
        entry.metrics["crps"] = {"forecast": {"x": {"mean": mean, "low": mean - 0.1, "high": mean + 0.3}}}
    return study


def test_the_crps_is_drawn_against_one_parameter_with_the_other_at_zero():
    means = {("etkf", 0.4, 0): 3.0, ("etkf", 0, 0): 1.0, ("etkf", 0.2, 0): 2.0, ("etkf", 0.2, -8): 9.0}
    study = study_of(means | {("exact", 0.2, 0): 0.5})
    (axes,) = crps_against(study, "amplitude").axes
    (line,) = axes.lines  # A filter that ran on one case of three has no line.
    np.testing.assert_array_equal(line.get_xydata(), [[0, 1], [0.2, 2], [0.4, 3]])
    corners = np.unique(axes.collections[0].get_paths()[0].vertices, axis=0)
    np.testing.assert_allclose(corners, [[0, 0.9], [0, 1.3], [0.2, 1.9], [0.2, 2.3], [0.4, 2.9], [0.4, 3.3]])
    assert crps_against(study, "skewness") is None


def test_the_drawn_densities_are_skew_normals_with_the_mode_zero_and_the_stated_deviation():
    study = study_of({("etkf", 0, skewness): 1.0 for skewness in (0, -8)}, **{"observation.std": 0.3})
    for line, skewness in zip(skew_normal_densities(study).axes[0].lines, (-8, 0), strict=True):
        error = stats.skewnorm(skewness, scale=0.3 / stats.skewnorm.std(skewness))
        mode = optimize.minimize_scalar(lambda x, error=error: -error.logpdf(x), (-0.1, 0.1)).x
        assert line.get_label() == f"λ = {skewness}"
        assert line.get_ydata() == pytest.approx(error.pdf(line.get_xdata() + mode), abs=1e-5)
