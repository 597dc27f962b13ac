"""Per-recording jobs for `fetalview features`, `average` and `classify`."""

from dataclasses import dataclass
from typing import override

from fetalview.analysis.eeg import build_derived_eeg
from fetalview.analysis.eeg_epochs import EpochScope
from fetalview.analysis.eeg_features import Cell
from fetalview.batch.case_analysis import CaseJob, select_case_source
from fetalview.core import FetalviewError, Progress, Role
from fetalview.core.progress import scale_progress
from fetalview.measures.eeg.event_average import LabelledEpochs


@dataclass(frozen=True, kw_only=True)
class _EegJob(CaseJob):
    epoch_s: float

    def _load_scope(self, progress: Progress) -> EpochScope:
        case = self.open_case()
        if not any(channel.n_samples for channel in case.recording.with_role(Role.EEG)):
            label = case.recording.channels[0].label
            raise FetalviewError(f"no channel has the role eeg; set one, as in --role {label}=eeg")
        run_progress = scale_progress(progress, 0.0, 0.7)
        result = case.load_or_run(self.entry.resolve(case), run_progress, self.resume)
        eeg = build_derived_eeg(case.recording, result, case.marks.layers.values(), case.montage)
        source = select_case_source(case, result, self.rate_from)
        return EpochScope(eeg, case.full_recording, result, source)


class FeaturesJob(_EegJob):
    @override
    def __call__(self, progress: Progress) -> list[list[Cell]]:
        scope = self._load_scope(progress)
        return list(scope.iter_feature_rows(self.epoch_s, scale_progress(progress, 0.7, 1.0)))


@dataclass(frozen=True, kw_only=True)
class EventsJob(_EegJob):
    """A job that returns the epochs with the events of `label`, and the events' source."""

    label: str = ""

    @override
    def __call__(self, progress: Progress) -> tuple[LabelledEpochs, str]:
        scope = self._load_scope(progress)
        return scope.label_epochs(self.label, self.epoch_s, scale_progress(progress, 0.7, 1.0))
