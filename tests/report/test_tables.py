"""Printed tables keep users' text as it is, on a terminal and in a file."""

import sys

import pandas as pd
import pytest

from latentda.report.tables import print_table

FINDING = " ".join(f"word{index}" for index in range(60))
TABLE = pd.DataFrame({"name": ["[bold]a", "b"], "finding": [FINDING, 2.5]})


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_cell_is_folded_only_on_a_terminal_and_is_never_cut(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    monkeypatch.setenv("COLUMNS", "80")
    print_table(TABLE, "[red]Title")
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("[red]Title", "[bold]a", "2.5", *FINDING.split()))
    assert (FINDING in printed) != is_terminal
