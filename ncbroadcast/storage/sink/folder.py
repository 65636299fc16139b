"""A folder as a transfer's destination: each file in it is whole or absent."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.events import Notice
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.changes import ChangeList
from ncbroadcast.storage.format.manifest import TOP, Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.sink.access_changes import AccessChanges
from ncbroadcast.storage.sink.attribute_writer import AttributeWriter
from ncbroadcast.storage.sink.basis import BasisChooser
from ncbroadcast.storage.sink.comparison import Comparison
from ncbroadcast.storage.sink.content import FolderContent
from ncbroadcast.storage.sink.deletions import Deletions
from ncbroadcast.storage.sink.folder_lock import locked
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.output_tree import OutputTree
from ncbroadcast.storage.sink.publish import Publisher
from ncbroadcast.storage.sink.rollback_guard import RollbackGuard
from ncbroadcast.storage.sink.staging_area import StagingArea


class FolderSink:
    """Receives into a folder, in four steps. A dry run stages nothing, and stops before the last.

    1. A `FolderPlan` compares the manifest with the folder, and says which bytes are needed.
    2. `FolderContent` checks them against the files that are there, and stages those that differ.
    3. Under the folder's lock, a `Comparison` and the `Deletions` say what must change.
    4. Under the same lock, a `Publisher` changes it.
    """

    ordered = False
    warning = ""
    # These are set by `prepare`, which comes before everything but `close`.
    _out: int
    _plan: FolderPlan
    _content: FolderContent
    _basis: BasisChooser

    def __init__(
        self,
        path: str,
        *,
        overwrite: bool,
        owner: str = "anyone",
        guard: RollbackGuard | None = None,
        allow_delete: bool = False,
        allow_archive: bool = False,
        authenticated: bool = False,
    ) -> None:
        """`owner` tells this receiver's partial folders from those of other hosts that share the folder."""
        self.activity = 0
        self.changes = b""
        self.similar = Ranges()
        self.unneeded = Ranges()
        self.dry_run = False
        self.notices: list[Notice] = []
        self._path = path
        self._overwrite = overwrite
        self._owner = owner
        self._allow_delete = allow_delete
        self._allow_archive = allow_archive
        self._authenticated = authenticated
        self._cleanup = ExitStack()
        self._guard = guard or RollbackGuard()
        self._guard.enter(self)
        self._cleanup.callback(self._guard.leave, self)
        self._resumable = False

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"", quick: bool = False) -> Ranges:
        listed = Manifest.decode(manifest)
        listed.require_offered(size)
        self.dry_run = listed.options.dry_run
        self._require_consent(listed.options)
        annexed = Annex.decode(annex, listed)
        with failing_to(f"write in {self._path}"):
            self._out = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
            self._cleanup.callback(os.close, self._out)
            tree = OutputTree(self._out, listed, overwrite=self._overwrite)
            self._cleanup.callback(tree.restore_modes)
            area = StagingArea(tree, listed, self._owner, self._heartbeat)
            self._cleanup.callback(lambda: area.close(keep=self._resumable))
            self._plan = FolderPlan(
                listed, annexed, tree, area, self._heartbeat, overwrite=self._overwrite, quick=quick
            )
            self._content = FolderContent(self._plan)
            self._basis = BasisChooser(
                self._plan, self._content.read_existing, authenticated=self._authenticated
            )
            self._cleanup.callback(self._basis.close)
            self.similar = self._basis.similar
            self.unneeded = self._plan.content_of(self._plan.unneeded)
            return self._content.candidates()

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        return self._content.adopt(offset, length, is_right)

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        return self._basis.basis_files(offset, length)

    def write(self, offset: int, data: memoryview) -> None:
        self._content.write(offset, data)

    def write_zeros(self, offset: int, length: int) -> None:
        self._content.write_zeros(offset, length)

    def commit(self) -> tuple[str, ...]:
        plan = self._plan
        names = [entry.name for entry in plan.manifest.entries if entry.parent == TOP]
        self._content.require_all_compared()
        with failing_to(f"update {self._path}"):
            if self.dry_run:
                self._predict()
            else:
                self._publish(names)
        self.notices += plan.source.notices(plan.own_sources)
        if plan.omitted.any_failed:
            raise plan.omitted.failure()
        self.close(resumable=False)
        return () if self.dry_run else tuple(os.path.join(self._path, os.fsdecode(name)) for name in names)

    def close(self, *, resumable: bool) -> None:
        self._resumable = resumable
        with suppress(OSError):
            self._cleanup.close()

    def _require_consent(self, options: MirrorOptions) -> None:
        asked = (
            ("delete", options.delete, self._allow_delete),
            ("archive", options.archive, self._allow_archive),
        )
        if refused := [name for name, wanted, allowed in asked if wanted and not allowed]:
            flags = " and ".join(f"--{name}" for name in refused)
            consent = " ".join(f"--allow-{name}" for name in refused)
            raise TransferError(Status.REFUSED, f"{flags} is not allowed here: run ncb-recv with {consent}")

    def _compare(self) -> tuple[Comparison, Deletions]:
        self._plan.tree.close_folders()  # one may have been moved or replaced since it was opened
        deletions = Deletions(self._plan)
        return Comparison(self._plan, self._content, deletions), deletions

    def _predict(self) -> None:
        comparison, deletions = self._compare()
        access = AccessChanges(self._plan)
        access.review(comparison.differences, comparison.originals)
        deleted = []
        if self._plan.omitted.any_failed:
            comparison.omit_waiting()
        else:
            deleted = deletions.predict()
        warnings = access.warnings(comparison.differences) + deletions.warnings()
        self._report(ChangeList(comparison.differences, deleted, warnings))

    def _publish(self, names: list[bytes]) -> None:
        access = AccessChanges(self._plan)
        attributes = AttributeWriter(self._plan, access)
        attributes.apply_to_files(self._content.complete())
        with failing_to("sync the files"):
            self._plan.area.sync()
        with locked(self._out, self._heartbeat), self._guard.placing(self, names):
            comparison, deletions = self._compare()
            access.review(comparison.differences, comparison.originals)
            publisher = Publisher(self._plan, comparison, deletions, attributes)
            try:
                publisher.publish()
            finally:
                warnings = access.warnings(publisher.applied) + deletions.warnings()
                self._report(ChangeList(publisher.applied, deletions.deleted, warnings))

    def _report(self, changes: ChangeList) -> None:
        self.changes = changes.encode()
        self.notices = [warning.notice() for warning in changes.warnings]

    def _heartbeat(self) -> None:
        """Shows that a long call is still at work, so that it is not taken for a hung disk."""
        self.activity += 1
