"""Piped output is never silent for long."""

import numba

from romcli import progress
from tests.helpers import wait_until


def test_a_slow_stage_and_a_compilation_get_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOOK_SECONDS", 0.001)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.05)
    with progress.progress_bars() as report:
        report("Kriging", 3, 9)
        wait_until(lambda: "Kriging, 3 of 9 (" in capsys.readouterr().err)
        wait_until(
            lambda: numba.njit(lambda x: x + 1)(1) and "compiling" in capsys.readouterr().err
        )
