"""How options are declared and listed, and those that `ncb-send` and `ncb-recv` share."""

import getpass
import os
import re
from contextlib import suppress
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from ncbroadcast import __version__
from ncbroadcast.errors import UsageError
from ncbroadcast.net.channels import DEFAULT_PORT

TRANSFER, MIRRORING, NETWORK, OUTPUT = "Transfer", "Mirroring", "Network", "Output"


def variable_for(flag: str) -> str:
    return "NCB_" + flag.partition("/")[0].lstrip("-").replace("-", "_").upper()


def option(flag: str, metavar: str | None, explanation: str, panel: str | None = None, **more: Any) -> Any:
    """An option that NCB_ and its name can set too. Those with no panel come first in --help."""
    return typer.Option(
        flag, metavar=metavar, help=explanation, envvar=variable_for(flag), rich_help_panel=panel, **more
    )


class GroupedHelp(TyperCommand):
    """Lists options under their panels' names, in plain text that fits 80 columns."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}") for piece in super().collect_usage_pieces(ctx)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[tuple[str, str]]] = {}
        for parameter in (each for each in self.params if not getattr(each, "hidden", False)):
            if isinstance(parameter, TyperOption):
                panel = parameter.rich_help_panel or "Options"
                names = parameter.opts + parameter.secondary_opts
                term = ", ".join(names) + ("" if parameter.is_flag else f" {parameter.make_metavar(ctx)}")
            else:
                panel, term = "Arguments", parameter.human_readable_name
            panels.setdefault(panel, []).append((term, _explanation(parameter)))
        width = max(len(term) for rows in panels.values() for term, _ in rows)
        for panel, rows in panels.items():
            with formatter.section(panel):
                formatter.write_dl([(term.ljust(width), explanation) for term, explanation in rows])


def _explanation(parameter: Any) -> str:
    default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    if default is None or default is False or not parameter.show_default:
        return str(parameter.help)
    return f"{parameter.help} [{default:{'g' if isinstance(default, float) else ''}}]"


def channel(group: str, port: int) -> tuple[str, int]:
    """`--group ADDRESS:PORT` gives both. An IPv6 address then goes in brackets."""
    match = re.fullmatch(r"\[(.*)\](?::(.*))?|([^:]*):([^:]*)", group)
    if match is None:
        return group, port
    address = match[1] or match[3] or ""
    own = match[4] if match[2] is None else match[2]
    if own is None:
        return address, port
    if not (own.isascii() and own.isdigit() and len(own) < 6 and 0 < int(own) < 65_536):
        raise UsageError(f"the port in --group {group} is not from 1 to 65535")
    if port not in (DEFAULT_PORT, int(own)):
        raise UsageError(f"--group {group} and --port {port} name different ports: drop one")
    return address, int(own)


def ask_passphrase() -> str:
    """From the environment, or else the terminal. Empty if there is neither."""
    if passphrase := os.environ.pop("NCB_PASSPHRASE", ""):  # so that no command that we start inherits it
        return passphrase
    with suppress(OSError, EOFError), open("/dev/tty"):
        return getpass.getpass("Passphrase of --sign-key: ")
    return ""


def refuse_unused(context: typer.Context, names: str, reason: str) -> None:
    """Refuses any of these options that was typed. One from the environment may be meant for other calls."""
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name in names.split() and source and source.name == "COMMANDLINE":
            raise UsageError(f"{parameter.opts[0]} {reason}: drop it")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ncbroadcast {__version__}")
        raise typer.Exit


EPILOG = (
    "Defaults are in brackets. The environment can set any option: NCB_KEY_FILE for --key-file, and so on."
)

Interface = Annotated[str | None, option("--interface", "NAME", "The interface to use, by name or address.")]
KeyFile = Annotated[
    str | None, option("--key-file", "FILE", "Encrypt and authenticate with a key from ncb keygen.")
]
Group = Annotated[str, option("--group", "ADDRESS", "The multicast group, with or without :PORT.", NETWORK)]
Port = Annotated[int, option("--port", "N", "The UDP port.", NETWORK)]
Rate = Annotated[
    str | None, option("--rate", "RATE", "A cap, such as 50M in bit/s.", show_default="adaptive")
]
Timeout = Annotated[
    str, option("--timeout", "TIME", "Give up on a receiver that is silent this long.", TRANSFER)
]
FollowLinks = Annotated[
    bool, option("--follow-links", None, "Send what symlinks point to, and not the links.", TRANSFER)
]
Exclude = Annotated[
    list[str] | None, option("--exclude", "GLOB", "Leave out what matches. May be repeated.", TRANSFER)
]
NoCompress = Annotated[bool, option("--no-compress", None, "Send blocks as they are.", TRANSFER)]
SignKey = Annotated[
    str | None, option("--sign-key", "FILE", "Sign with an OpenSSH Ed25519 private key.", TRANSFER)
]
Ttl = Annotated[int, option("--ttl", "N", "How many hops packets live; 1 keeps them on this LAN.", NETWORK)]
Json = Annotated[bool, option("--json", None, "Write events to stdout, one JSON object a line.", OUTPUT)]
Quiet = Annotated[bool, option("--quiet", None, "Show failures only.", OUTPUT)]
Verbose = Annotated[
    bool, option("--verbose", None, "Also show the kernel in use and dropped packets.", OUTPUT)
]
TracePath = Annotated[
    str | None, option("--trace", "FILE", "Write the rate's decisions to a new file, as JSON lines.", OUTPUT)
]
Version = Annotated[
    bool,
    typer.Option(
        "--version", help="Show the version.", callback=_show_version, is_eager=True, rich_help_panel=OUTPUT
    ),
]


DryRun = Annotated[
    bool,
    typer.Option(
        "--dry-run",
        "-n",
        help="Say what would change on each receiver, and change nothing.",
        envvar="NCB_DRY_RUN",
        rich_help_panel=MIRRORING,
    ),
]
Delete = Annotated[
    bool,
    option("--delete", None, "Remove what the folders sent do not have, unless it is excluded.", MIRRORING),
]
Archive = Annotated[
    bool,
    typer.Option(
        "--archive",
        "-a",
        help="Keep owners, special bits, extended attributes, ACLs, devices and pipes.",
        envvar="NCB_ARCHIVE",
        rich_help_panel=MIRRORING,
    ),
]
Quick = Annotated[
    bool, option("--quick", None, "Trust size and time for a file that is already there.", MIRRORING)
]
