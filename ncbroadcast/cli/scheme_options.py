"""The options that choose a coding scheme. Their values go straight to `Coding`, which checks them."""

from typing import Annotated

import typer

from ncbroadcast.coding.schemes import SCHEMES

PANEL = "Coding"

SchemeOption = Annotated[
    str,
    typer.Option(
        "--scheme",
        metavar="NAME",
        help=f"How losses are repaired: {', '.join(SCHEMES)}.",
        envvar="NCB_SCHEME",
        rich_help_panel=PANEL,
    ),
]
GOption = Annotated[
    str | None,
    typer.Option(
        "-g",
        metavar="SIZE",
        help="Sub-generation size for subgen and classic: 4, all, half, or one for each, as in 2,1,all.",
        show_default="half",
        envvar="NCB_G",
        rich_help_panel=PANEL,
    ),
]
PartitionOption = Annotated[
    str | None,
    typer.Option(
        "--partition",
        metavar="NAME",
        help="How coding sets are grouped: smart or direct.",
        show_default="smart",
        envvar="NCB_PARTITION",
        rich_help_panel=PANEL,
    ),
]
StrategyOption = Annotated[
    str | None,
    typer.Option(
        "--strategy",
        metavar="NAME",
        help="Send all sub-generations in each round (semi-online), or finish one at a time (sequential).",
        show_default="semi-online",
        envvar="NCB_STRATEGY",
        rich_help_panel=PANEL,
    ),
]
MergeOption = Annotated[
    bool | None,
    typer.Option(
        "--merge/--no-merge",
        help="Join sub-generations that no receiver needs both of (semi-online only).",
        show_default="merge",
        envvar="NCB_MERGE",
        rich_help_panel=PANEL,
    ),
]
