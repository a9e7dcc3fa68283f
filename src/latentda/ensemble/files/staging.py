"""Write the files of an analysis into a hidden folder, and move them into place only when all are complete.

So an analysis that fails or is killed leaves no ensemble that mixes old and new members. `Outputs` says where the files
belong, `Stage` is the hidden folder, and `Workspace` holds the working files.
"""

import glob
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from latentda.netcdf.files import MANIFEST
from latentda.netcdf.in_memory import File, on_disk
from latentda.processors import map_in_threads
from latentda.settings import InputError
from latentda.storage.files import check_outputs, flush, locked, read_json, write_json
from latentda.storage.privacy import apply_umask

__all__ = ["Outputs", "Stage", "Workspace", "check_finished"]

_MARKER = "INCOMPLETE"
_MARKER_TEXT = "latentda was stopped while it replaced the files here. Run the same analysis again.\n"
_MANIFEST_FORMAT = "latentda-members"
_log = logging.getLogger(__name__)


def check_finished(paths: Sequence[File]) -> None:
    """Refuse members from a folder in which an analysis was killed while it moved its files into place."""
    for folder in {parent for path in on_disk(paths) for parent in path.absolute().parents}:
        marker = folder / _MARKER
        if marker.is_file() and marker.stat().st_size == len(_MARKER_TEXT) and marker.read_text() == _MARKER_TEXT:
            raise InputError(f"{folder} holds an unfinished analysis: run that again first")


@dataclass(frozen=True)
class Outputs:
    """The paths to which an analysis writes its posterior.

    Its companions, such as the map, the diagnostics and the scores, lie in the same folder.

    Attributes:
        path: The one posterior file, or the folder for a prior of several files.
        is_folder: Whether `path` is a folder.
        members: The posterior of each of the prior's files.
    """

    path: Path
    is_folder: bool
    members: list[Path]

    @classmethod
    def of(cls, priors: Sequence[File], output: Path) -> "Outputs":
        """Choose the posterior's path for each of the prior's files.

        A single file goes to `output`. Several go into the folder `output`, and keep their paths relative to the folder
        that they share. Several Datasets become `member_000.nc` and so on.
        """
        if len(priors) == 1:
            return cls(output, False, [output])
        if output.exists() and not output.is_dir():
            raise InputError(f"output={output} is a file, and one file per member needs a folder")
        if not (paths := on_disk(priors)):
            return cls(output, True, [output / f"member_{index:03d}.nc" for index in range(len(priors))])
        absolute = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their own names)
        return cls(output, True, [output / path.relative_to(os.path.commonpath(absolute)) for path in absolute])

    @property
    def home(self) -> Path:
        """The folder that holds the members and their companions."""
        return self.path if self.is_folder else self.path.parent

    def companion(self, suffix: str) -> Path:
        """Return the path of the companion file with this suffix, such as the map, the diagnostics or the scores."""
        return self.home / f"{'analysis' if self.is_folder else self.path.stem}{suffix}"

    @property
    def names(self) -> list[str]:
        """The members' paths relative to the output folder. The list is empty if the posterior is one file."""
        return [member.relative_to(self.path).as_posix() for member in self.members if self.is_folder]

    @property
    def _hidden(self) -> Path:
        """The hidden folder that holds the stage: inside an existing output folder, or else beside the output."""
        inside = self.is_folder and self.path.exists()
        return self.path / ".latentda.partial" if inside else self.path.with_name(f".{self.path.name}.partial")

    @property
    def was_interrupted(self) -> bool:
        """Whether a killed analysis has left files in the hidden folder that it had not yet moved into place."""
        return any(path.is_file() for path in (self._hidden / "files").rglob("*"))

    def _surplus_members(self) -> list[Path]:
        """Return the members of an earlier ensemble in this folder that no new member replaces."""
        if not (self.is_folder and (self.path / MANIFEST).is_file()):
            return []
        listed = {self.path / name for name in read_json(self.path / MANIFEST, _MANIFEST_FORMAT)["members"]}
        home = self.path.resolve()
        return sorted(one for one in listed - set(self.members) if one.is_file() and home in one.resolve().parents)

    def _lookalikes(self) -> set[Path]:
        """Return the files in the folder whose names differ from a member's only in their numbers."""
        found = set()
        for shape in {re.sub(r"\d+", "0", name) for name in self.names}:
            for path in self.path.glob(glob.escape(shape).replace("0", "*")):
                if re.sub(r"\d+", "0", path.relative_to(self.path).as_posix()) == shape:
                    found.add(path)
        return found

    def check(self, inputs: Sequence[Path], overwrite: bool) -> None:
        """Refuse outputs that would replace an input, or would stand beside a file that could pass for a member.

        Existing members are refused too, unless `overwrite` is true.
        """
        replaced = [*self.members, *self._surplus_members()]
        check_outputs(replaced, inputs, overwrite)
        if others := sorted(self._lookalikes() - set(replaced)):
            raise InputError(f"{others[0]} would pass for one of the new members: move it, or choose another output")

    def remove_members(self) -> None:
        """Delete the ensemble that the folder holds."""
        list(map_in_threads(lambda member: member.unlink(missing_ok=True), self.members))
        if surplus := self._surplus_members():
            _log.info("Removing %d further files of the ensemble that %s held.", len(surplus), self.path)
        for member in surplus:
            member.unlink()
            with suppress(OSError):  # The member's own folder goes too, if that is now empty.
                member.parent.rmdir()

    @contextmanager
    def staged(self, stale: Sequence[Path] = ()) -> Iterator["Stage"]:
        """Yield a locked, hidden folder on the outputs' disk, and publish its files if the block ends without error.

        Finished tiles in it outlive an error or a kill, so that they need not be analysed again.

        Args:
            stale: The companions that an earlier posterior of this name may have. They are deleted with it.
        """
        folder = self._hidden
        folder.mkdir(parents=True, exist_ok=True)
        stage = Stage(lambda: folder, self)
        with locked(folder / "lock", f"another analysis is writing {self.path}"):
            for left_by_a_kill in (stage.files, stage.scratch):
                shutil.rmtree(left_by_a_kill, ignore_errors=True)
            try:
                yield stage
                if self.members[0].exists():
                    for path in stale:
                        path.unlink(missing_ok=True)
                stage.publish()
                shutil.rmtree(stage.tiles, ignore_errors=True)
            finally:
                shutil.rmtree(stage.scratch, ignore_errors=True)
                shutil.rmtree(stage.files, ignore_errors=True)
                if not stage.tiles.exists():
                    shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class Workspace:
    """The place where an analysis keeps what does not fit in memory.

    Attributes:
        folder: Returns the folder, and may first create it.
    """

    folder: Callable[[], Path]

    @staticmethod
    @contextmanager
    def temporary(parent: "Workspace | None" = None) -> Iterator["Workspace"]:
        """Yield a workspace that is deleted afterwards. It touches no disk until it is needed.

        It lies in the scratch folder of `parent`, or with no parent in the system's temporary folder.
        """
        with ExitStack() as stack:

            def make_folder() -> Path:
                if within := parent.scratch.absolute() if parent else None:
                    within.mkdir(exist_ok=True)
                return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="latentda-", dir=within)))

            yield Workspace(cache(make_folder))

    @property
    def scratch(self) -> Path:
        """The folder for what is needed only while the analysis runs."""
        return self.folder() / "scratch"

    @property
    def tiles(self) -> Path:
        """The folder of finished tiles, from which a killed analysis goes on."""
        return self.folder() / "tiles"


@dataclass(frozen=True)
class Stage(Workspace):
    """A hidden workspace in which the `outputs` are written before they are published."""

    outputs: Outputs

    @property
    def files(self) -> Path:
        """The folder that mirrors the outputs' folder."""
        return self.folder() / "files"

    @property
    def targets(self) -> list[Path]:
        """The paths in the stage at which to write the members."""
        return [self.path(member) for member in self.outputs.members]

    def path(self, target: Path) -> Path:
        """Return the path in the stage at which to write the output `target`, and create its folder."""
        path = self.files / target.relative_to(self.outputs.home)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def publish(self) -> None:
        """Flush the staged files to the disk, and move them into place, the members last.

        A new folder appears in one step. In an existing one the old members are deleted first, so that no new member
        stands beside an old one, and a marker file shows `check_finished` if the move was interrupted.
        """
        outputs = self.outputs
        if outputs.is_folder and self.files.is_dir():
            write_json(self.files / MANIFEST, _MANIFEST_FORMAT, {"members": outputs.names})
        written = {outputs.home / one.relative_to(self.files): one for one in self.files.rglob("*") if one.is_file()}
        if not written:  # It is a dry run.
            return
        for path in written.values():
            apply_umask(path)
        list(map_in_threads(flush, list(written.values())))
        marker = outputs.home / _MARKER
        if outputs.is_folder:
            if not outputs.home.exists():
                self.files.rename(outputs.home)
                return
            marker.write_text(_MARKER_TEXT)
            outputs.remove_members()
        for target in sorted(written, key=set(outputs.members).__contains__):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(written[target], target)
        if outputs.is_folder:
            marker.unlink()
