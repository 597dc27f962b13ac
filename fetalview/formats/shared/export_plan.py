"""Export planning, which reports information losses before anything is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fetalview.core import Progress, no_progress
from fetalview.formats.shared.staging import Stage, stage_files


@dataclass(frozen=True)
class ExportPlan:
    """The output files of an export, and the information that the format cannot store."""

    files: Sequence[Path]
    losses: tuple[str, ...]
    # Writes the files to the supplied directory and verifies them by reading them back.
    write_files: Callable[[Path, Progress], None]
    # Files of an earlier export under this name that would be misread as part of this one.
    obsolete: Sequence[Path] = ()
    # The subset of `losses` that affects only other programs: fetalview reads the data back intact.
    interoperability_losses: tuple[str, ...] = ()

    def write(self, progress: Progress = no_progress, stage: Stage = stage_files) -> None:
        with stage(self.files, self.obsolete) as directory:
            self.write_files(directory, progress)
            progress(1.0)
