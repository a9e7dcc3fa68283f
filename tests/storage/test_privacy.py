"""Values of the environment are hidden for as long as a job needs that. `test_keeping.py` tests whole jobs."""

from latentda.storage.privacy import hide_environment, hiding_environment

SECRET = "made-up-word-0815"


def test_a_value_stays_hidden_until_the_last_job_that_hides_it_has_ended():
    first, second = hiding_environment({"A": SECRET}), hiding_environment({"A": SECRET, "B": "another-word"})
    text = f"{SECRET} another-word"
    first.__enter__()
    with second:
        with hiding_environment({"C": "a-third-word"}):
            pass
        first.__exit__(None, None, None)  # Jobs in threads end in any order.
        assert hide_environment(text) == "${oc.env:A} ${oc.env:B}"
    assert hide_environment(text) == text
