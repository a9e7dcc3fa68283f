"""Muting holds for the named logs and for one thread's warnings, and ends with its block."""

import logging
from concurrent.futures import ThreadPoolExecutor

import pytest

from latentda.settings import muted, warn


def test_muting_leaves_other_threads_and_other_logs_alone(caplog):
    caplog.set_level(logging.INFO, "latentda")
    named, other = map(logging.getLogger, ("latentda.state.grid", "latentda.cycling"))
    with pytest.warns(RuntimeWarning) as said, ThreadPoolExecutor(1) as pool:
        with muted("state"):
            assert named.getEffectiveLevel() == logging.WARNING and other.isEnabledFor(logging.INFO)
            warn("muted")
            pool.submit(warn, "from another thread").result()
        with muted("state", warns=True):
            warn("allowed")
    assert [str(one.message) for one in said] == ["from another thread", "allowed"] and named.isEnabledFor(logging.INFO)
