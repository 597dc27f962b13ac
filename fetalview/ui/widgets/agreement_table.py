"""Table of inter-rater agreement, for one recording or pooled over a study."""

from collections.abc import Iterable

from fetalview.annotations.marks.agreement import Agreement
from fetalview.annotations.marks.document import SPANS
from fetalview.core.marks import format_beat_type
from fetalview.ui.widgets.table import Cell, Table

AGREEMENT_COLUMNS = {
    "Rater A": "",
    "Rater B": "",
    "Annotations": "",
    "Compared": "Matched beats, or seconds for events",
    "Only A": "Beats that only rater A has",
    "Only B": "Beats that only rater B has",
    "F1 %": "Beats match within 50 ms",
    "Kappa": "Cohen's kappa for the types of matched beats, or for each second's event labels. "
    "Undefined if both raters used one label throughout",
    "Mean difference ms": "Mean absolute time difference of matched beats",
    "Bias ms": "Mean of B's time minus A's",
    "SD ms": "Standard deviation of B's time minus A's",
    "Conditions": "Starting from the same chain's beats raises agreement",
}


class AgreementTable(Table):
    def __init__(self) -> None:
        super().__init__(list(AGREEMENT_COLUMNS), AGREEMENT_COLUMNS)

    def set_agreements(self, agreements: Iterable[Agreement]) -> None:
        rows = []
        for agreement in agreements:
            rows.append(values := build_agreement_values(agreement))
            rows += (
                {key: values[key] for key in ("Rater A", "Rater B", "Compared")}
                | {"Annotations": f"{agreement.display_name}: {name}", "Kappa": cell}
                for name, cell in build_label_kappas(agreement).items()
            )
        self.set_rows([row.get(column) for column in AGREEMENT_COLUMNS] for row in rows)


def build_agreement_values(agreement: Agreement) -> dict[str, object]:
    """Return the cell value for each of `AGREEMENT_COLUMNS`; None where it is undefined."""
    times_ms = (agreement.timing_ms, agreement.bias_ms, agreement.spread_ms)
    values = (
        *(*agreement.raters, agreement.display_name, agreement.count),
        *(
            None if agreement.track == SPANS else n
            for n in (agreement.only_first, agreement.only_second)
        ),
        *(build_number_cell(agreement.f1, 1, 100), build_number_cell(agreement.kappa, 2)),
        *(build_number_cell(time_ms, 1) for time_ms in times_ms),
        agreement.conditions_note,
    )
    return dict(zip(AGREEMENT_COLUMNS, values, strict=True))


def build_label_kappas(agreement: Agreement) -> dict[str, Cell | None]:
    """Return each label's kappa by display name; none for two beat types, which share one kappa."""
    kappas = agreement.kappa_by_label
    if agreement.track != SPANS:
        kappas = {format_beat_type(t): kappa for t, kappa in kappas.items() if len(kappas) > 2}
    return {name: build_number_cell(kappa, 2) for name, kappa in kappas.items()}


def build_number_cell(value: float | None, decimals: int, factor: int = 1) -> Cell | None:
    return None if value is None else Cell(f"{factor * value:z.{decimals}f}", factor * value)
