"""The Heart rate tab's data for one interval, computed off the GUI thread."""

from dataclasses import dataclass

from fetalview.analysis.heart_summary import HeartSummary
from fetalview.analysis.metrics import MetricValue
from fetalview.core import Stretch
from fetalview.measures.ctg.events import CtgEvent
from fetalview.ui.widgets.heart_charts import ChartSpec, build_rr_charts, build_variability_charts


@dataclass(frozen=True, eq=False)
class HeartTabData:
    interval: Stretch
    metrics: tuple[MetricValue, ...]
    warnings: tuple[str, ...]
    events: tuple[CtgEvent, ...]
    rr_charts: tuple[ChartSpec, ChartSpec]
    variability_charts: tuple[ChartSpec, ChartSpec]


def build_tab_data(heart: HeartSummary, interval: Stretch) -> HeartTabData:
    heart = heart.crop(interval)
    return HeartTabData(
        interval,
        heart.shown_metrics,
        heart.scope.warnings,
        heart.scope.events,
        build_rr_charts(heart),
        build_variability_charts(heart),
    )
