"""Lists the files that hold an input's rows, and notices if they change while the run goes on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import Files
from aurora_spark.errors import ReadError
from aurora_spark.input.files import folders, manifests, sidecars
from aurora_spark.input.files.file_system import Entry, on_disk, walk
from aurora_spark.input.files.table_formats import DELTA_LOG, Folders, ancestors
from aurora_spark.tables.schema import TABLES
from aurora_spark.wording import counted, listing

# A message names this many files.
_NAMED_FILES = 3


def file_changed(path: str) -> ReadError:
    """Returns the error for an input file that is no longer what was found."""
    return ReadError(
        f"The input file {on_disk(path)} was changed or removed while the job ran, so nothing was published. "
        "Run the job again, once the file is complete."
    )


@dataclass
class Listing:
    """The `entries` under the `roots` that are to be read. `notes` tells of those that are not."""

    roots: list[str]
    folders: Folders
    entries: list[Entry]
    with_content: set[str]  # the paths of all the files that were not empty, whether or not they are read
    notes: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, files: Files, roots: list[str]) -> Listing:
        """Lists every file that is neither hidden nor empty."""
        listed: dict[str, set[str]] = {}
        entries = {entry.path: entry for root in roots for entry in walk(files, root, listed)}
        return cls(roots, Folders(files, listed), sorted(entries.values()), set(entries))

    @property
    def paths(self) -> list[str]:
        """The paths of the files that are read."""
        return [entry.path for entry in self.entries]

    @property
    def is_whole(self) -> bool:
        """Says whether every file under the roots is read."""
        return len(self.entries) == len(self.with_content)

    def _skip(self, skipped: Sequence[Entry], subject: str | None, reason: str = "", warning: bool = False) -> None:
        if not skipped:
            return
        gone = set(skipped)
        self.entries = [entry for entry in self.entries if entry not in gone]
        if subject is not None:
            names = listing((entry.name for entry in skipped), _NAMED_FILES)
            message = f"Passed over {counted(len(skipped), 'file')} {reason}: {names}."
            self.notes.append(Finding("input", subject, float(len(skipped)), warning=warning, message=message))

    def _is_in_our_table(self, entry: Entry) -> bool:
        """Says whether a file belongs to an output, which may lie inside the input's folder."""
        return any(
            folder.rpartition("/")[2] in TABLES and DELTA_LOG in self.folders.listed.get(folder, ())
            for folder in ancestors(entry.path)
        )

    def skip_what_is_no_data(self) -> None:
        """Passes over our own output, the sidecars of exports, and the files that a manifest does not list."""
        files = self.folders.files
        self._skip([*filter(self._is_in_our_table, self.entries)], None)
        exports = [entry for entry in self.entries if manifests.is_export_manifest(files, entry)]
        others = [entry for entry in self.entries if sidecars.is_sidecar(files, entry)]
        self._skip(sorted({*exports, *others}), "sidecar_files", "with no data")
        if not self.entries:
            return
        left_over = manifests.left_over(self.folders, self.entries, exports)
        if len(left_over) == len(self.entries) and exports:
            # The files were renamed since, so the manifest says nothing of them.
            return
        if lacking := manifests.lacking(files, self.entries, exports):
            message = f"The input lacks files that its manifest lists: {listing(sorted(lacking), _NAMED_FILES)}."
            self.notes.append(Finding("input", "missing_files", float(len(lacking)), warning=True, message=message))
        self._skip(left_over, "unlisted_files", "that the folder's manifest or log does not list", bool(exports))

    def skip_plain_subfolders(self) -> None:
        """Passes over subfolders unless they give columns or hold every file, as Spark does for files with types."""
        below = folders.below(self.paths, self.roots)
        deeper = [entry for entry, path in zip(self.entries, below, strict=True) if "/" in path]
        if len(deeper) < len(self.entries) and not any(map(folders.folder_values, below)):
            self._skip(deeper, "subfolder_files", "in subfolders")

    def _is_never_data(self, entry: Entry) -> bool:
        return self._is_in_our_table(entry) or sidecars.is_sidecar(self.folders.files, entry)

    def _was_empty(self, entry: Entry) -> bool:
        folder = entry.path.rpartition("/")[0]
        if entry.path in self.with_content:
            return False
        return entry.name in self.folders.listed.get(folder, ()) or entry.path in self.roots

    def require_unchanged(self) -> None:
        """Raises a ReadError if a file has gone, or has been written to, since it was listed. New files are ignored."""
        files = self.folders.files
        now = {entry for root in self.roots if files.exists(root) for entry in walk(files, root)}
        changed = [entry for entry in self.entries if entry not in now]
        # A file that was empty was about to be written, as one is for a moment when it is replaced.
        changed += [entry for entry in now if self._was_empty(entry) and not self._is_never_data(entry)]
        if changed:
            raise file_changed(min(changed).path)


def require_unchanged(listings: Iterable[Listing]) -> None:
    """Raises a ReadError if a file in any of the listings has changed."""
    for one in listings:
        one.require_unchanged()


@contextmanager
def blaming_changes(*listings: Listing | None) -> Iterator[None]:
    """Raises a ReadError in place of any other failure if a file has changed, which is then the likely cause."""
    try:
        yield
    except Exception:
        require_unchanged(filter(None, listings))
        raise
