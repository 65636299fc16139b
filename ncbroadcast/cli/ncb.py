"""`ncb` and its commands. `launch` hands `ncb send` and `ncb recv` to their own programs."""

import sys
from typing import Annotated, NoReturn

import typer

from ncbroadcast.cli.demo import demo
from ncbroadcast.cli.options import GroupedHelp, Version
from ncbroadcast.cli.plan import plan
from ncbroadcast.cli.program import new_app, run
from ncbroadcast.cli.push import push
from ncbroadcast.cli.sim import sim
from ncbroadcast.cli.text import printable
from ncbroadcast.keys.shared import create_key_file

app = new_app()


@app.callback(invoke_without_command=True)
def ncb(context: typer.Context, version: Version = False) -> None:
    """Send files to many machines at once, and study the network coding that does it."""
    if context.invoked_subcommand is None:
        print(context.get_help())


def keygen(file: Annotated[str, typer.Argument(metavar="FILE", help="Where to write the key.")]) -> None:
    """Make a shared key for --key-file."""
    create_key_file(file)
    print(
        f"Wrote {printable(file)}. Copy it privately to every machine, and give it as --key-file.",
        file=sys.stderr,
    )


app.command("send", short_help="The same as ncb-send.")(lambda: None)
app.command("recv", short_help="The same as ncb-recv.")(lambda: None)
for command in (push, keygen, demo, plan, sim):
    app.command(cls=GroupedHelp, short_help=(command.__doc__ or "").partition("\n")[0])(command)


def main() -> NoReturn:
    run(app, "ncb")
