import contextlib
import os
from signal import SIGCONT, SIGTSTP

import pytest

from coalescer.app.run.signals import Witness


@pytest.mark.parametrize(
    ("for_the_group", "passed_on"),
    [
        ([SIGTSTP], []),
        ([SIGCONT], []),
        # The kernel discards the first, so it looks like one for the wrapper alone.
        ([SIGCONT, SIGTSTP], [SIGCONT, SIGTSTP]),
    ],
)
def test_the_command_ends_up_as_the_groups_last_signal_left_it(
    for_the_group, passed_on, tmp_path, monkeypatch
):
    sent = []
    with contextlib.closing(Witness(tmp_path)) as witness, monkeypatch.context() as patch:
        for number in for_the_group:
            witness._process.send_signal(number)  # noqa: SLF001 - the group holds pytest too
        patch.setattr(os, "kill", lambda _, number: sent.append(number))
        for number in for_the_group:
            witness.pass_on(number, os.getpid())
    assert sent == passed_on
