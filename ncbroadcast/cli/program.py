"""How every program starts and ends: exit statuses, one-line errors, and signals."""

import asyncio
import os
import re
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import NoReturn

import typer

from ncbroadcast.cli.display import Display
from ncbroadcast.cli.options import variable_for
from ncbroadcast.cli.output import blocking
from ncbroadcast.cli.text import printable
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Listening

OK = 0
FAILED = 1
WRONG_CALL = 2
INTERRUPTED = 130
# Once glibc has freed an allocation this large, it keeps freed blocks instead of faulting them in anew.
_KEPT_HEAP_BYTES = 16 << 20


def new_app() -> typer.Typer:
    return typer.Typer(
        rich_markup_mode=None,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def run(app: typer.Typer, name: str) -> NoReturn:
    bytes(_KEPT_HEAP_BYTES)
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _interrupt)
    if sys.stderr is None:  # it was closed, and messages must not fall back on stdout
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    sys.stdout = blocking(sys.stdout)
    sys.stderr = blocking(sys.stderr)
    try:
        sys.exit(app(prog_name=name, standalone_mode=False))
    except UsageError as error:
        _refuse(name, str(error))
    except typer.TyperException as error:
        # Typer names an option's variable even if it is not set. `_refuse` names only those that are.
        message = re.sub(r" \(env var: '\w+'\)", "", error.format_message())
        _refuse(name, f"{message.rstrip('.')}; see {name} --help")
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        os._exit(FAILED)  # whoever read our output has gone, and flushing would fail again


def _interrupt(*_: object) -> NoReturn:
    """The handler until `Signals` takes over. asyncio's own would wait for a prompt or a lookup to end."""
    raise KeyboardInterrupt


def _refuse(name: str, message: str) -> NoReturn:
    typed = {argument.partition("=")[0] for argument in sys.argv}
    named = dict.fromkeys(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", message))
    unseen = [variable_for(flag) for flag in named if flag not in typed and os.getenv(variable_for(flag))]
    origin = f" (the environment sets {' and '.join(unseen)})" if unseen else ""
    print(f"{name}: {printable(message)}{origin}", file=sys.stderr)
    sys.exit(WRONG_CALL)


class Signals:
    """Turns Ctrl-C, SIGTERM and a hang-up into an orderly `stop`."""

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.caught: signal.Signals | None = None

    @property
    def daemon_status(self) -> int:
        """The exit status of a program that runs until stopped. A service manager's stop is no failure."""
        return OK if self.caught == signal.SIGTERM else INTERRUPTED if self.caught else FAILED

    def transfer_status(self, *, ok: bool) -> int:
        return OK if ok else INTERRUPTED if self.caught else FAILED

    def handle_event(self, event: Event) -> None:
        """Signals are caught from when there are peers to tell. Until then one just ends us."""
        if not isinstance(event, Listening):
            return
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                asyncio.get_running_loop().add_signal_handler(number, self._catch, number)

    def _catch(self, number: signal.Signals) -> None:
        self.caught = number
        self.stop.set()


def run_to_end(work: Callable[[Signals], Coroutine[None, None, int]], display: Display) -> NoReturn:
    """Exits with the status that the work gives, once its output has been read."""
    signals = Signals()
    try:
        raise typer.Exit(asyncio.run(work(signals)))
    finally:
        display.close(hurried=signals.stop.is_set())
