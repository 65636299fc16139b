import os
import signal

import pytest

pytest.register_assert_rewrite("tests.support.processes", "tests.programs.in_process")


@pytest.fixture(autouse=True, scope="session")
def no_settings_from_the_environment():
    """A developer's own NCB_* variables would change what is tested, and could lead it off loopback."""
    with pytest.MonkeyPatch.context() as patch:
        for variable in [name for name in os.environ if name.startswith("NCB_") and name != "NCB_KERNEL"]:
            patch.delenv(variable)
        yield


@pytest.fixture(autouse=True, scope="session")
def no_ignored_signals_for_children():
    """Children inherit the signals that nohup or a shell's & ignores, but not a handler that does nothing."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
