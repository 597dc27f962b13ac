"""The content of the trace view, and its layout on a page of a given size."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from PySide6.QtCore import QRectF, QSizeF

from fetalview.core import MICROVOLT, Role, Stretch
from fetalview.measures.heart.beat_check import WEIGHTED_LABEL
from fetalview.session.lanes import Lane
from fetalview.session.montage import TREND_ROLES
from fetalview.ui.traces import legend, scales
from fetalview.ui.traces.page import LaneBox, Layer, Page, Strip, TraceEnvelope
from fetalview.ui.widgets.theme import Theme

GUTTER_PX = 148
_MAX_GUTTER_PX = 220
# Width of the sensitivity and passband text next to a label.
_SETTINGS_PX = 104
RIGHT_PX = 54
AXIS_PX = 20
ROW_PX = 14
# Lane heights in units of `PageLayout.min_lane_px`.
_PRIMARY_WEIGHT, _SECONDARY_WEIGHT, _DEFAULT_WEIGHT = 4.2, 2.6, 1.7
_ROLE_WEIGHTS = {Role.EEG: 1.0, Role.OTHER: 1.2, Role.HEART_RATE: 3.4}
# Minimum fraction of the height for the lanes, regardless of the number of strips.
_MIN_LANES_FRACTION = 0.55
# Below this height only the first strip is shown, and below half of it none.
_COMPACT_HEIGHT_PX, _COMPACT_LANES_FRACTION = 300, 0.75
# Lower bound of EEG auto-scaling (standard paper sensitivity), so that low voltage is not
# magnified.
_MIN_EEG_UV_PER_MM = 3.0


@dataclass(eq=False)
class PageLayout:
    lanes: list[Lane] = field(default_factory=list)
    layers: list[Layer] = field(default_factory=list)
    strips: list[Strip] = field(default_factory=list)
    gaps: tuple[Stretch, ...] = ()
    origin: datetime | None = None
    px_per_mm: float = 96 / 25.4
    negative_up: bool = False
    ecg_grid: bool = False
    clip: bool = True
    has_legend: bool = True
    # Whether the chain's outputs predate the last change, and are therefore dimmed.
    is_stale: bool = False
    min_lane_px: float = 19.0
    # Above this count, lanes are too thin for a two-line label.
    max_two_line_lanes: int = 10
    first_lane: int = 0
    selected_keys: frozenset[str] = frozenset()
    # Fetal signal quality from 0 to 1, by lead label.
    qualities: dict[str, float] = field(default_factory=dict)
    # Auto-scale amplitude of each lane. It is fixed across paging and tuning, so that changes are
    # visible.
    fitted_amplitudes: dict[str, float] = field(default_factory=dict)

    @property
    def gutter_px(self) -> int:
        """Gutter width, which grows for long labels and for one-line labels with settings."""
        # Reserve space for the cleaned-EEG suffix, so that the layout does not shift when it
        # appears.
        suffix_lengths = {Role.EEG: len(" · cleaned")}
        lengths = (
            len(lane.style.display_name) + suffix_lengths.get(lane.channel.role, 0)
            for lane in self.lanes
        )
        labels_px = min(20 + 6 * max(lengths, default=0), _MAX_GUTTER_PX)
        is_filtered = any(lane.style.filters for lane in self.lanes)
        if len(self.lanes) > self.max_two_line_lanes:
            return min(labels_px, _MAX_GUTTER_PX - 40) + _SETTINGS_PX + 36 * is_filtered
        return max(labels_px, GUTTER_PX + 16 * is_filtered)

    def build_page(self, size: QSizeF, interval: Stretch, theme: Theme, scale: float = 1.0) -> Page:
        """Lay out `interval`, with `scale` min/max columns per logical pixel."""
        left = self.gutter_px
        width = max(size.width() - left - RIGHT_PX, 10)
        page = Page(*interval, QRectF(left, 0, width, 0), theme, self.px_per_mm, self.origin)
        top, nominal_top = self._lay_out_rows(page, size.width())
        strips = [strip for strip in self.strips if strip.is_visible]
        available_px = max(size.height() - AXIS_PX - nominal_top, 20)
        if available_px < _COMPACT_HEIGHT_PX:
            strips = strips[: available_px > _COMPACT_HEIGHT_PX / 2]
        strips_height_px = sum(strip.height for strip in strips)
        lanes_fraction = (
            _MIN_LANES_FRACTION if available_px >= _COMPACT_HEIGHT_PX else _COMPACT_LANES_FRACTION
        )
        strip_scale = min(1.0, (1 - lanes_fraction) * available_px / max(strips_height_px, 1))
        page.nominal_height = round(available_px - strips_height_px * strip_scale)
        page.plot_rect = plot_rect = QRectF(
            left, top, width, max(page.nominal_height + nominal_top - top, 20)
        )
        for strip in strips:
            page.strips.append(
                (strip, QRectF(left, page.bottom, width, int(strip.height * strip_scale)))
            )
        visible_lanes, page.max_first_lane = self._select_visible_lanes(page.nominal_height)
        lane_weights = np.array([self._get_lane_weight(lane) for lane in visible_lanes])
        edges = plot_rect.top() + plot_rect.height() * np.cumsum([0, *lane_weights]) / max(
            lane_weights.sum(), 1e-9
        )
        for lane, top_y, bottom_y in zip(
            visible_lanes, edges.tolist(), edges[1:].tolist(), strict=False
        ):
            rect = QRectF(left, top_y, width, bottom_y - top_y)
            page.lanes.append(self._build_lane_box(lane, rect, page, round(width * scale)))
        return page

    def _lay_out_rows(self, page: Page, width: float) -> tuple[float, float]:
        """Set the legend and rows of `page`; return their height there and on a typical page."""
        rows = [(layer, row) for layer in self.layers for row in layer.get_rows(page)]
        symbols = tuple(dict.fromkeys(s for _, row in rows for s in row.symbols))
        page.legend = legend.lay_out_legend(symbols * self.has_legend, width)
        top = max((corner.y() + legend.LINE_PX for corner in page.legend.values()), default=0) + 1
        for layer, row in rows:
            rect = QRectF(page.plot_rect.left(), top, page.plot_rect.width(), 0)
            rect.setHeight(0 if row.is_empty else ROW_PX)
            page.rows.append((layer, row.name, rect))
            top = rect.bottom()
        continuous_count = sum(row.is_continuous for _, row in rows)
        legend_px = legend.LINE_PX * (self.has_legend and continuous_count > 0)
        return top + 1, 2 + legend_px + ROW_PX * continuous_count

    def _get_lane_weight(self, lane: Lane) -> float:
        """Return the lane's height in units of `min_lane_px`."""
        weight = _ROLE_WEIGHTS.get(lane.channel.role, _DEFAULT_WEIGHT)
        if lane.is_extracted or (lane.channel.role is Role.EEG and len(self.lanes) < 8):
            is_primary = lane.kind == "output" and lane.channel.label != WEIGHTED_LABEL
            weight = _PRIMARY_WEIGHT if is_primary else _SECONDARY_WEIGHT
        return weight * lane.style.height

    def _select_visible_lanes(self, height: float) -> tuple[list[Lane], int]:
        capacity = height / self.min_lane_px
        if sum(map(self._get_lane_weight, self.lanes)) <= capacity:
            return self.lanes, 0
        # Reference lanes stay visible while the others scroll.
        pinned_lanes = [lane for lane in self.lanes if lane.is_extracted]
        if has_eeg := any(lane.channel.role is Role.EEG for lane in self.lanes):
            ecg_roles = (Role.FETAL_ECG, Role.THORACIC)
            pinned_lanes = [lane for lane in self.lanes if lane.channel.role in ecg_roles][:1]
        scrolling_lanes = [lane for lane in self.lanes if lane not in pinned_lanes]
        capacity -= sum(map(self._get_lane_weight, pinned_lanes))

        def count_fitting_lanes(lanes: list[Lane]) -> int:
            return max(
                int(np.searchsorted(np.cumsum([*map(self._get_lane_weight, lanes)]), capacity)), 1
            )

        max_first_lane = max(len(scrolling_lanes) - count_fitting_lanes(scrolling_lanes[::-1]), 0)
        scrolling_lanes = scrolling_lanes[min(self.first_lane, max_first_lane) :]
        visible_lanes = scrolling_lanes[: count_fitting_lanes(scrolling_lanes)] + pinned_lanes
        # The ECG goes below the EEG. Otherwise the order is that of a page on which all lanes fit.
        return visible_lanes if has_eeg else sorted(
            visible_lanes, key=self.lanes.index
        ), max_first_lane

    def _build_lane_box(self, lane: Lane, rect: QRectF, page: Page, column_count: int) -> LaneBox:
        raw_envelopes = [
            t.pyramid.compute_envelope(page.start_s, page.stop_s, column_count) for t in lane.traces
        ]
        if lane.channel.role in TREND_ROLES:
            _, minima, maxima = raw_envelopes[0]
            value_range = (
                np.fmin.reduce(minima, initial=np.inf),
                np.fmax.reduce(maxima, initial=-np.inf),
            )
            min_value, max_value = scales.choose_trend_range(lane.channel, *value_range)
            px_per_unit = max(rect.height() - 8, 1) / (max_value - min_value)
            trace_envelopes = tuple(
                TraceEnvelope(*envelope, (min_value + max_value) / 2) for envelope in raw_envelopes
            )
            return LaneBox(lane, rect, trace_envelopes, self.px_per_mm / px_per_unit, px_per_unit)
        nominal_px = rect.height() * page.nominal_height / page.plot_rect.height()
        per_mm = lane.style.per_mm or self._fit_sensitivity(lane, round(nominal_px, 3), page)
        sign = -1 if self.negative_up else 1
        px_per_unit = sign * self.px_per_mm / per_mm
        headroom_offset = _get_headroom_px(lane) / 2 / px_per_unit
        trace_envelopes = tuple(
            TraceEnvelope(*envelope, _compute_median_level(*envelope[1:]) + headroom_offset)
            for envelope in raw_envelopes
        )
        return LaneBox(lane, rect, trace_envelopes, per_mm, px_per_unit)

    def get_sensitivity(self, lane: Lane, page: Page) -> float:
        """Return sensitivity in units per millimetre, even if `lane` is scrolled out of `page`."""
        px_per_weight = page.nominal_height / (
            sum(self._get_lane_weight(b.lane) for b in page.lanes) or 1
        )
        return lane.style.per_mm or self._fit_sensitivity(
            lane, self._get_lane_weight(lane) * px_per_weight, page
        )

    def reset_fit(self, lanes: list[Lane]) -> None:
        for lane in lanes:
            self.fitted_amplitudes.pop(_get_fit_key(lane), None)

    def _fit_sensitivity(self, lane: Lane, height: float, page: Page) -> float:
        is_eeg, key = lane.channel.role is Role.EEG, _get_fit_key(lane)
        if not self.fitted_amplitudes.get(key):
            peer_lanes = [lane]
            if is_eeg:
                peer_lanes = [
                    other_lane
                    for other_lane in self.lanes
                    if (other_lane.channel.role, other_lane.kind) == (Role.EEG, lane.kind)
                ]
                peer_lanes = peer_lanes[:: max(len(peer_lanes) // 8, 1)]
            page_s = page.stop_s - page.start_s
            amplitudes = sorted(
                scales.estimate_amplitude(other_lane.channel, page.start_s, page_s)
                for other_lane in peer_lanes
            )
            self.fitted_amplitudes[key] = amplitudes[len(amplitudes) // 2]
        half_mm = max(height - _get_headroom_px(lane), 4) / 2 / self.px_per_mm
        per_mm = (self.fitted_amplitudes[key] or half_mm) / half_mm
        if is_eeg and lane.channel.unit == MICROVOLT:
            per_mm = max(per_mm, _MIN_EEG_UV_PER_MM)
        return scales.round_sensitivity_up(min(max(per_mm, 1e-12), 1e300))


def _get_headroom_px(lane: Lane) -> float:
    """Return the height reserved for beat marks above the extracted fetal ECG."""
    return ROW_PX if lane.is_extracted else 0.0


def _get_fit_key(lane: Lane) -> str:
    """Return the auto-scale key of `lane`, which EEG lanes of one kind and unit share."""
    return f"{lane.kind} EEG {lane.channel.unit}" if lane.channel.role is Role.EEG else lane.key


def _compute_median_level(minima: np.ndarray, maxima: np.ndarray) -> float:
    """Return the median level of the page, used to remove electrode offset without filtering."""
    step = max(len(minima) // 128, 1)
    extrema_sums = minima[::step] + maxima[::step]
    extrema_sums = np.sort(extrema_sums[np.isfinite(extrema_sums)])
    if not len(extrema_sums):
        return (
            _compute_median_level(minima[finite_mask], maxima[finite_mask])
            if (finite_mask := np.isfinite(minima + maxima)).any()
            else 0.0
        )
    return float(extrema_sums[len(extrema_sums) // 2]) / 2
