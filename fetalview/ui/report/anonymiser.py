"""Removal of identifying information from an anonymised report."""

from dataclasses import replace

from fetalview.annotations.marks.case import Case, Medication
from fetalview.chains.result import Result
from fetalview.core import Recording
from fetalview.formats.export.anonymisation import Anonymiser, is_technical_text
from fetalview.ui.report.request import ReportRequest
from fetalview.ui.widgets.text import format_time


class Redactor:
    """Redacts text if the request sets `anonymise`; otherwise returns it unchanged.

    Free text is omitted entirely, since no search reliably finds every name in it. Required text is
    searched for the names known from the recording and its marks.
    """

    def __init__(self, request: ReportRequest) -> None:
        self.is_enabled = request.anonymise
        recording, raters = request.scoring_case.full_recording, request.scoring_case.marks.layers
        self._anonymiser = Anonymiser(recording, [request.case.registration], raters)
        # The recording's start, if clock time is on. A time of day can identify a patient.
        page_setup = request.page_setup
        self.clock_origin = page_setup.origin if page_setup and not self.is_enabled else None

    def format_time(self, time_s: float, decimals: int = 0) -> str:
        return format_time(time_s, decimals, self.clock_origin)

    def redact_text(self, text: str) -> str:
        return self._anonymiser.redact_text(text) if self.is_enabled else text

    def redact_free_text(self, text: str) -> str:
        return "" if self.is_enabled else text

    def redact_label(self, label: str) -> str:
        """Return `label`, or an alias if it is user-defined or a file annotation (free text)."""
        return self._anonymiser.map_label(label) if self.is_enabled else label

    def redact_case(self, case: Case) -> Case:
        if not self.is_enabled:
            return case

        def filter_entry(text: str, max_number_count: int = 3) -> str:
            return text if is_technical_text(text, max_number_count) else ""

        drugs = list(dict.fromkeys(each.drug for each in case.medications))

        def redact_medications(medications: tuple[Medication, ...]) -> tuple[Medication, ...]:
            return tuple(
                Medication(f"Drug {drugs.index(m.drug) + 1}", filter_entry(m.dose), m.time_s)
                for m in medications
            )

        return Case(
            sex=filter_entry(case.sex, 0),
            gestation=filter_entry(case.gestation, 2),
            birth_weight=filter_entry(case.birth_weight, 2),
            apgar=filter_entry(case.apgar),
            blood_gases=filter_entry(case.blood_gases, 12),
            postmenstrual_age=filter_entry(case.postmenstrual_age, 2),
            cooling=filter_entry(case.cooling),
            labour_medication=redact_medications(case.labour_medication),
            infant_medication=redact_medications(case.infant_medication),
        )

    def redact_source[Labelled: (Recording, Result)](self, source: Labelled) -> Labelled:
        """Return a recording or result with its labels redacted for the sample traces."""
        if not self.is_enabled:
            return source
        channels = tuple(replace(c, label=self.redact_text(c.label)) for c in source.channels)
        spans = tuple(
            replace(
                s,
                label=self.redact_label(s.label),
                channel=s.channel and self.redact_text(s.channel),
                note="",
            )
            for s in source.spans
        )
        if isinstance(source, Recording):
            return replace(source, channels=channels, spans=spans, start=None)
        chain = replace(source.chain, name=self.redact_text(source.chain.name))
        return replace(source, channels=channels, spans=spans, chain=chain)
