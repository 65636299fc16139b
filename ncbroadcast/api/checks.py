"""What `send` and `receive` both check and announce before anything is sent."""

import asyncio
import inspect
import io
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from numbers import Real
from typing import TypeVar

from ncbroadcast import limits
from ncbroadcast.api.extensions import missing_extensions
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Listening, Notice
from ncbroadcast.field import kernel_name
from ncbroadcast.keys.shared import read_key_file
from ncbroadcast.net.channels import InterfaceSelector

PathLike = str | os.PathLike[str]
T = TypeVar("T")
_LEAST_RATE = 64_000  # bit/s


def require_between(option: str, value: float | None, low: float, high: float, unit: str = "") -> None:
    if value is not None and not isinstance(value, Real):
        raise UsageError(f"{option} is a number, not {value!r}")
    if value is not None and not low <= value <= high:  # NaN fails this too
        suffix = f" {unit}" if unit else ""
        given = f"{value:,}".removesuffix(".0")
        raise UsageError(f"{option} is from {low:,} to {high:,}{suffix}, not {given}")


def require_sendable(
    receivers: int | None,
    wait: float | None,
    rate: float | None,
    fixed_rate: float | None,
    ttl: int,
    coding: object,
    on_event: object,
    **events: object,
) -> None:
    """What every kind of sender checks."""
    require_between("--receivers", receivers, 1, limits.MAX_RECEIVERS)
    require_between("--wait", wait, 0, limits.MAX_TIMEOUT_SECONDS, "seconds")
    require_between("--rate", rate, _LEAST_RATE, 10**12, "bit/s")
    require_between("--fixed-rate", fixed_rate, _LEAST_RATE, 10**12, "bit/s")
    if rate is not None and fixed_rate is not None:
        raise UsageError("--rate is a cap and --fixed-rate the rate itself: give one of them")
    require_between("--ttl", ttl, 0, 255)
    if coding is not None and not hasattr(coding, "plan"):
        raise UsageError(f"coding is a scheme such as Coding('rlnc'), not {coding!r}")
    require_callback("on_event", on_event, awaited=False)
    require_events(**events)


def require_callback(keyword: str, callback: object, *, awaited: bool) -> None:
    """Refuses what would fail, or do nothing, when it is called with an event."""
    if not callable(callback):
        raise UsageError(f"{keyword} is a function that takes an event, not {callback!r}")
    for function in (callback, type(callback).__call__):
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise UsageError(f"{keyword} is a generator, which would never run: take out its yield")
        if inspect.iscoroutinefunction(function) and not awaited:
            raise UsageError(f"{keyword} is called and never awaited: make it a plain function")
    try:
        inspect.signature(callback, follow_wrapped=False).bind(None)
    except TypeError:
        raise UsageError(f"{keyword} is called with one argument, the event: make it take that") from None
    except ValueError:
        pass  # some built-in functions do not tell their signature


def require_events(**events: object) -> None:
    for keyword, event in events.items():
        if event is not None and not inspect.iscoroutinefunction(getattr(event, "wait", None)):
            raise UsageError(f"{keyword} is awaited, so it must be an asyncio.Event, not {event!r}")


def require_stream(stream: object, method: str) -> None:
    if isinstance(stream, io.TextIOBase):
        raise UsageError("a stream must be binary: open it with 'b', or pass its .buffer")
    if not hasattr(stream, method):
        raise UsageError(f"{type(stream).__name__} is neither a path nor a binary stream: give one of those")
    if inspect.iscoroutinefunction(getattr(stream, method)):
        raise UsageError(
            f"a stream's {method} is never awaited: give a plain binary stream, not an async one"
        )


async def in_background(work: Callable[[], T]) -> T:
    """As `asyncio.to_thread`, but a slow disk or name server cannot hold up the program's exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

    threading.Thread(target=run, name="ncb-checks", daemon=True).start()
    return await asyncio.wrap_future(outcome)


def load_key(key_file: PathLike | None) -> bytes | None:
    return None if key_file is None else read_key_file(key_file)


def opening_events(selector: InterfaceSelector, key: bytes | None, *, sending: bool) -> Iterator[Event]:
    group, port, _, interface = selector.main
    yield Listening(group, port, interface.name, interface.address, kernel_name(), key is not None)
    if warning := selector.warning(sending=sending):
        yield Notice("interface", warning)
    yield from missing_extensions(sealed=key is not None)
