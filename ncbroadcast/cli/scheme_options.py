"""The options that choose a coding scheme. Their values go straight to `Coding`, which checks them."""

from typing import Annotated

from ncbroadcast.cli.options import option
from ncbroadcast.coding.schemes import SCHEMES

PANEL = "Coding"

SchemeOption = Annotated[
    str, option("--scheme", "NAME", f"How losses are repaired: {', '.join(SCHEMES)}.", PANEL)
]
_G = "Sub-generation size for subgen and classic: 4, all, half, or one for each, as in 2,1,all."
GOption = Annotated[str | None, option("-g", "SIZE", _G, PANEL, show_default="half for those")]
_PARTITION = "How coding sets are grouped: smart or direct."
PartitionOption = Annotated[
    str | None, option("--partition", "NAME", _PARTITION, PANEL, show_default="smart")
]
_STRATEGY = "Send all sub-generations in each round (semi-online), or finish one at a time (sequential)."
StrategyOption = Annotated[
    str | None, option("--strategy", "NAME", _STRATEGY, PANEL, show_default="semi-online")
]
_MERGE = "Join sub-generations that no receiver needs both of (semi-online only)."
MergeOption = Annotated[bool | None, option("--merge/--no-merge", None, _MERGE, PANEL, show_default="merge")]
