"""A real folder as the disk of a receiver on the virtual clock."""

from ncbroadcast.storage.sink.folder import FolderSink


class FolderDisk:
    pipe = False
    spent = 0.0

    def __init__(self, path, owner="anyone", **options):
        self.path, self._owner = path, owner
        self._options = {"overwrite": True} | options
        self._sinks = []
        path.mkdir(exist_ok=True)

    def open_sink(self):
        self._sinks.append(FolderSink(str(self.path), owner=self._owner, **self._options))
        return self._sinks[-1]

    def crash(self):
        """As when a process dies: its locks go, and its partial files stay."""
        while self._sinks:
            self._sinks.pop().close(resumable=True)

    def fill(self, files):
        for name, content in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(content)

    def files(self, top):
        found = (path for path in (self.path / top).rglob("*") if path.is_file())
        return {path.relative_to(self.path): path.read_bytes() for path in found}
