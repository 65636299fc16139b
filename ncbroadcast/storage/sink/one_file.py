"""What a destination that is not a folder can take."""

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.manifest import Manifest


def require_one_file(encoded: bytes, size: int | None, destination: str, cure: str) -> Manifest:
    """`cure` is for a manifest that has more."""
    manifest = Manifest.decode(encoded)
    manifest.require_offered(size)
    if manifest.options.delete or manifest.options.archive:
        flag = "--delete" if manifest.options.delete else "--archive"
        raise TransferError(
            Status.REFUSED, f"{flag} is for a folder, and this is {destination}: send without it"
        )
    if not manifest.is_one_file:
        raise TransferError(Status.REFUSED, f"only one file fits {destination}: {cure}")
    return manifest
