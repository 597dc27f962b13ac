"""The declaration of a metric, from which tables, JSON, CSV and the PDF are built."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from math import isfinite
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Requirement[Scope]:
    """A condition for a metric to have a value, and the `reason` reported if it is not met."""

    is_met: Callable[[Scope], object]
    reason: str | Callable[[Scope], str]
    # True if the condition concerns the kind of recording: tables then omit the metric.
    is_structural: bool = False


@dataclass(frozen=True, eq=False)
class MetricSpec[Scope]:
    """A metric declaration.

    `key` is its JSON key and CSV column; `compute` runs only if `requirements` are met.
    """

    key: str
    display_name: str
    unit: str
    decimals: int
    definition: str
    compute: Callable[[Scope], Any]
    requirements: tuple[Requirement[Scope], ...] = ()
    _: KW_ONLY
    # The reason reported if `compute` returns None or NaN.
    missing_reason: str = "too little signal"
    # Returns a note that qualifies the value, or "".
    get_note: Callable[[Scope], str] | None = None
    # Factor from the stored value to the displayed one: 100 for a fraction shown in per cent.
    scale: float = 1.0
    # The column title in a compact table; without one, such tables omit the metric.
    short_name: str = ""
    # Whether the window and the PDF list the metric. JSON and CSV always do.
    is_shown: Callable[[Scope], object] | None = None
    is_hidden_if_zero: bool = False
    is_fetal_only: bool = False

    def format_value(self, value: float | None) -> str:
        return "–" if value is None else f"{self.scale * value:z.{self.decimals}f}"

    def evaluate(self, scope: Scope) -> MetricValue:
        is_shown = self.is_shown is None or bool(self.is_shown(scope))
        for requirement in self.requirements:
            if not requirement.is_met(scope):
                reason = requirement.reason
                return MetricValue(
                    self,
                    None,
                    reason if isinstance(reason, str) else reason(scope),
                    is_shown and not (requirement.is_structural or self.is_hidden_if_zero),
                )
        value = self.compute(scope)
        if value is None or not isfinite(value):
            return MetricValue(
                self, None, self.missing_reason, is_shown and not self.is_hidden_if_zero
            )
        return MetricValue(
            self,
            int(value) if isinstance(value, Integral) else float(value),
            self.get_note(scope) if self.get_note else "",
            is_shown and bool(value or not self.is_hidden_if_zero),
        )


@dataclass(frozen=True)
class MetricValue:
    """An evaluated metric. `note` qualifies `value`, or gives the reason if it is None."""

    metric: MetricSpec[Any]
    value: float | None
    note: str = ""
    is_shown: bool = True

    @property
    def key(self) -> str:
        return self.metric.key

    @property
    def display_name(self) -> str:
        return self.metric.display_name

    @property
    def value_text(self) -> str:
        return self.metric.format_value(self.value)

    @property
    def suffix_text(self) -> str:
        """The text that follows `value_text`."""
        if self.value is None:
            return self.note
        return f"{self.metric.unit} ({self.note})".strip() if self.note else self.metric.unit

    @property
    def report_text(self) -> str:
        """As `text`, but a missing value is stated before its reason."""
        return f"not measured ({self.note})" if self.value is None else self.text

    @property
    def text(self) -> str:
        return self.note if self.value is None else f"{self.value_text} {self.suffix_text}".strip()


type MetricValues = Mapping[str, MetricValue]


def evaluate_metrics[Scope](metrics: Iterable[MetricSpec[Scope]], scope: Scope) -> MetricValues:
    return {metric.key: metric.evaluate(scope) for metric in metrics}


def metrics_to_json(values: MetricValues) -> dict[str, Any]:
    return {
        **{key: item.value for key, item in values.items()},
        "notes": {key: item.note for key, item in values.items() if item.note},
    }


def join_notes(*notes: str) -> str:
    return ", ".join(filter(None, notes))
