"""What a sender asks its receivers to do, beyond placing the files."""

from typing import NamedTuple


class MirrorOptions(NamedTuple):
    """They travel in the manifest, which a receiver that does not know them refuses."""

    dry_run: bool = False
    delete: bool = False
    archive: bool = False
