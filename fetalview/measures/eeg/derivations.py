"""Standard EEG montages by electrode name, and the channels derived from a montage."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from fetalview.core import Channel, Floats, Role, UsageError
from fetalview.core.derivation import AVERAGE, Derivation
from fetalview.measures.eeg.electrodes import (
    Side,
    compute_site_distance,
    get_side,
    get_site,
    mirror_site,
    parse_electrodes,
)

LONGITUDINAL, TRANSVERSE, NEONATAL, AVERAGE_REFERENCE, AS_RECORDED = (
    "longitudinal",
    "transverse",
    "neonatal",
    "average",
    "recorded",
)
MONTAGE_TITLES = {
    LONGITUDINAL: "Longitudinal bipolar",
    TRANSVERSE: "Transverse bipolar",
    NEONATAL: "Neonatal, reduced",
    AVERAGE_REFERENCE: "Average reference",
    AS_RECORDED: "As recorded",
}
# Left before right and front to back, as the ACNS guidelines on montages order them.
_CHAINS = {
    LONGITUDINAL: (
        "Fp1 F7 T3 T5 O1",
        "Fp2 F8 T4 T6 O2",
        "Fp1 F3 C3 P3 O1",
        "Fp2 F4 C4 P4 O2",
        "Fz Cz Pz",
    ),
    TRANSVERSE: (
        "F7 Fp1 Fp2 F8",
        "F7 F3 Fz F4 F8",
        "T3 C3 Cz C4 T4",
        "T5 P3 Pz P4 T6",
        "T5 O1 O2 T6",
    ),
    NEONATAL: ("Fp1 T3 O1", "Fp2 T4 O2", "Fp1 C3 O1", "Fp2 C4 O2", "T3 C3 Cz C4 T4"),
}
# Frontal sites that many neonatal units use instead of Fp1 and Fp2 in the reduced montage.
_NEONATAL_FRONTAL_SITES = {"Fp1": ("Fp3", "AF3", "F3"), "Fp2": ("Fp4", "AF4", "F4")}
_AEEG_SITES = ("C3", "P3")


def build_standard_montage(name: str, channels: Iterable[Channel]) -> tuple[Derivation, ...]:
    """Return the derivations of montage `name`, omitting pairs with a missing electrode."""
    eeg_channels = [channel for channel in channels if channel.role is Role.EEG]
    if name == AS_RECORDED:
        return tuple(Derivation(channel.label) for channel in eeg_channels)
    if name == AVERAGE_REFERENCE:
        common_ref_channels = select_common_reference(eeg_channels)
        return tuple(
            Derivation(c.label, AVERAGE) for c in sorted(common_ref_channels, key=_get_sort_key)
        ) * (len(common_ref_channels) > 1)
    if name not in _CHAINS:
        raise UsageError(f"there is no montage {name!r}; use one of {', '.join(MONTAGE_TITLES)}")
    available_sites = {site for channel in eeg_channels for site in _parse_sites(channel.label)}

    def resolve_site(site: str) -> str:
        alternatives = _NEONATAL_FRONTAL_SITES.get(site, ()) if name == NEONATAL else ()
        return next(
            (candidate for candidate in (site, *alternatives) if candidate in available_sites), site
        )

    pairs = (pair for chain in _CHAINS[name] for pair in pairwise(map(resolve_site, chain.split())))
    return tuple(filter(None, (_find_pair(eeg_channels, *pair) for pair in pairs)))


def select_default_montage(channels: Iterable[Channel]) -> str:
    """Return the bipolar montage that covers most EEG channels, or AS_RECORDED if none does."""
    eeg_channels = [channel for channel in channels if channel.role is Role.EEG]
    scalp_channels = [
        c
        for c in eeg_channels
        if _parse_sites(c.label) and _parse_sites(c.label)[0] not in ("A1", "A2")
    ]

    def count_channels(name: str) -> int:
        return len(
            {
                label
                for derivation in build_standard_montage(name, eeg_channels)
                for label in derivation
            }
            - {""}
        )

    best_name = max((LONGITUDINAL, NEONATAL), key=count_channels)
    # The cap of 16 lets a high-density recording use the 10-20 montage too.
    return (
        best_name
        if count_channels(best_name) >= max(min(0.75 * len(scalp_channels), 16), 4)
        else AS_RECORDED
    )


def resolve_derivations(
    channels: Iterable[Channel], montage: str | Sequence[Derivation] = ()
) -> tuple[Derivation, ...]:
    """Return the derivations of `montage` (a name or derivations) that the channels provide.

    Falls back to the default montage if `montage` is empty or no derivation matches.
    """
    eeg_channels = [channel for channel in channels if channel.role is Role.EEG]
    if montage and isinstance(montage, str):
        derivations = build_standard_montage(montage, eeg_channels)
        if eeg_channels and not derivations:
            raise UsageError(
                f"the recording has no electrode pair of the {montage} montage; "
                f"choose another, such as {select_default_montage(eeg_channels)}"
            )
        return derivations
    matches = (
        match_derivation(derivation, eeg_channels)
        for derivation in montage
        if isinstance(derivation, Derivation)
    )
    return tuple(dict.fromkeys(filter(None, matches))) or build_standard_montage(
        select_default_montage(eeg_channels), eeg_channels
    )


def match_derivation(derivation: Derivation, channels: Sequence[Channel]) -> Derivation | None:
    """Return `derivation` with the labels of `channels`, or None if an electrode is missing."""
    labels = [channel.label for channel in channels]

    def match_label(label: str) -> str | None:
        if label in (*labels, "", AVERAGE):
            return label
        matches = (
            candidate
            for candidate in labels
            if parse_scalp_sites(candidate) == parse_scalp_sites(label)
        )
        return next(matches, None) if parse_scalp_sites(label) else None

    label, reference_label = map(match_label, derivation)
    return Derivation(label, reference_label) if label and reference_label is not None else None


def get_montage_title(channels: Iterable[Channel], derivations: Iterable[Derivation]) -> str:
    channels, derivation_set = tuple(channels), set(derivations)
    names = (
        name
        for name in MONTAGE_TITLES
        if set(build_standard_montage(name, channels)) == derivation_set
    )
    return MONTAGE_TITLES.get(next(names, ""), "Custom")


def select_aeeg_pairs(channels: Iterable[Channel]) -> tuple[Derivation, ...]:
    """Return C3-P3 and C4-P4, or the nearest pair present on both sides, left first.

    Falls back to the nearest pair of each side, then to the first two EEG channels.
    """
    eeg_channels = [channel for channel in channels if channel.role is Role.EEG]
    standard_pairs = tuple(
        filter(None, (_find_pair(eeg_channels, "C3", "P3"), _find_pair(eeg_channels, "C4", "P4")))
    )
    if len(standard_pairs) == 2:
        return standard_pairs
    left_pairs, right_pairs = (dict(_iter_side_pairs(side, eeg_channels)) for side in Side)

    def compute_aeeg_distance(sites: tuple[str, str]) -> float:
        return min(
            sum(map(compute_site_distance, order, _AEEG_SITES, strict=True))
            for order in (sites, sites[::-1])
        )

    mirror_sites = {(a, b): (mirror_site(a), mirror_site(b)) for a, b in left_pairs}
    if bilateral_sites := [
        sites for sites, mirror_pair in mirror_sites.items() if mirror_pair in right_pairs
    ]:
        nearest_sites = min(bilateral_sites, key=compute_aeeg_distance)
        return left_pairs[nearest_sites], right_pairs[mirror_sites[nearest_sites]]
    nearest_pairs = tuple(
        pairs[min(pairs, key=compute_aeeg_distance)] for pairs in (left_pairs, right_pairs) if pairs
    )
    return nearest_pairs or tuple(
        Derivation(c.label) for c in sorted(eeg_channels, key=_get_sort_key)[:2]
    )


def format_derivation(derivation: Derivation) -> str:
    """Return the short name, e.g. "Fp1-F3" for "EEG Fp1-REF" minus "EEG F3-REF"."""
    if not derivation.minus:
        return derivation.label
    electrodes, reference_electrodes = (
        parse_electrodes(derivation.label),
        parse_electrodes(derivation.minus),
    )
    if electrodes and derivation.minus == AVERAGE:
        return f"{electrodes[0]}-Avg"
    if electrodes and reference_electrodes and electrodes[1:] == reference_electrodes[1:]:
        return f"{electrodes[0]}-{reference_electrodes[0]}"
    return f"{derivation.label} − {'average' if derivation.minus == AVERAGE else derivation.minus}"


def parse_scalp_sites(name: str) -> tuple[str, ...]:
    """Return the scalp sites in a label or short name, excluding the ear electrodes."""
    return tuple(site for site in _parse_sites(name) if site not in ("A1", "A2"))


def get_label_side(name: str) -> Side | None:
    return get_side(*parse_scalp_sites(name))


def derive_channel(channels: Sequence[Channel], derivation: Derivation) -> Channel:
    """Return `derivation` as a lazily computed channel labelled with its short name."""
    channel = next(c for c in channels if c.label == derivation.label)
    references = get_reference_channels(channels, derivation)
    return (
        replace(subtract_mean(channel, references), label=format_derivation(derivation))
        if references
        else channel
    )


def get_reference_channels(
    channels: Sequence[Channel], derivation: Derivation
) -> tuple[Channel, ...]:
    """Return the channels whose mean `derivation` subtracts."""
    if derivation.minus != AVERAGE:
        return tuple(c for c in channels if derivation.minus and c.label == derivation.minus)
    channel = next(c for c in channels if c.label == derivation.label)
    peer_channels = [c for c in channels if (c.role, c.unit) == (channel.role, channel.unit)]
    common_ref_channels = select_common_reference(peer_channels)
    return tuple(
        common_ref_channels
        if channel.role is Role.EEG and channel in common_ref_channels
        else peer_channels
    )


def subtract_mean(channel: Channel, references: Sequence[Channel]) -> Channel:
    """Return `channel` minus the per-sample mean of `references`, ignoring missing samples."""
    return replace(channel, source=_DifferenceSource(channel, tuple(references)))


def _parse_sites(label: str) -> tuple[str, ...]:
    return tuple(map(get_site, parse_electrodes(label)))


def _find_pair(
    eeg_channels: Sequence[Channel], first_site: str, second_site: str
) -> Derivation | None:
    """Return the recorded bipolar channel, else the difference of two with a common reference."""
    channels_by_sites = {_parse_sites(channel.label): channel for channel in reversed(eeg_channels)}
    if bipolar_channel := channels_by_sites.get((first_site, second_site)):
        return Derivation(bipolar_channel.label)
    for sites, channel in reversed(channels_by_sites.items()):
        reference = (
            channels_by_sites.get((second_site, *sites[1:])) if sites[:1] == (first_site,) else None
        )
        if reference and reference.unit == channel.unit:
            return Derivation(channel.label, reference.label)
    # With a Cz reference, "C4-Cz" is Cz-C4 with inverted polarity, as its label shows.
    reversed_channel = channels_by_sites.get((second_site, first_site))
    return Derivation(reversed_channel.label) if reversed_channel else None


def _iter_side_pairs(
    side: Side, eeg_channels: Sequence[Channel]
) -> Iterator[tuple[tuple[str, str], Derivation]]:
    sites = {
        site for c in eeg_channels for site in parse_scalp_sites(c.label) if get_side(site) is side
    }
    sorted_sites = sorted(sites, key=lambda site: (compute_site_distance("Fpz", site), site))
    for first_site, second_site in combinations(sorted_sites, 2):
        if derivation := _find_pair(eeg_channels, first_site, second_site):
            yield (first_site, second_site), derivation


def select_common_reference(eeg_channels: Sequence[Channel]) -> list[Channel]:
    """Return the largest group of scalp electrodes with one reference; all if none is named."""
    groups: dict[tuple[str, ...], list[Channel]] = {}
    for channel in eeg_channels:
        sites = _parse_sites(channel.label)
        if sites and sites[0] not in ("A1", "A2"):
            groups.setdefault((channel.unit, *sites[1:]), []).append(channel)
    return max(groups.values(), key=len, default=list(eeg_channels))


def _get_sort_key(channel: Channel) -> tuple[int, float]:
    """Return the sort key of `channel`: left, right, then midline, each from front to back."""
    sites = parse_scalp_sites(channel.label)[:1]
    side = {Side.LEFT: 0, Side.RIGHT: 1, None: 2}[get_side(*sites)]
    return side, compute_site_distance("Fpz", sites[0]) if sites else 0.0


@dataclass(frozen=True)
class _DifferenceSource:
    channel: Channel
    references: tuple[Channel, ...]

    def __len__(self) -> int:
        return self.channel.n_samples

    def read(self, start: int, stop: int) -> Floats:
        if len(self.references) == 1:
            reference_samples = _read_on_grid(self.references[0], self.channel, start, stop)
            return self.channel.read(start, stop) - np.where(
                np.isfinite(reference_samples), reference_samples, np.nan
            )
        total, valid_count = np.zeros(stop - start), np.zeros(stop - start)
        for reference in self.references:
            samples = _read_on_grid(reference, self.channel, start, stop)
            valid_mask = np.isfinite(samples)
            total += np.where(valid_mask, samples, 0.0)
            valid_count += valid_mask
        return self.channel.read(start, stop) - total / np.where(valid_count, valid_count, np.nan)


def _read_on_grid(reference: Channel, grid: Channel, start: int, stop: int) -> Floats:
    shift = round((grid.start_s - reference.start_s) * grid.fs_hz)
    if reference.fs_hz == grid.fs_hz and start + shift >= 0 and stop + shift <= reference.n_samples:
        return reference.read(start + shift, stop + shift)
    times_s = grid.start_s + np.arange(start, stop) / grid.fs_hz
    segment = reference.between(times_s[0] - 1 / reference.fs_hz, times_s[-1] + 2 / reference.fs_hz)
    if not segment.n_samples:
        return np.full(stop - start, np.nan)
    return np.interp(times_s, segment.times_s(), segment.read(), left=np.nan, right=np.nan)
