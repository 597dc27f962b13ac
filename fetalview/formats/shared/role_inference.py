"""Inference of channel roles from labels or, as a fallback, from the signals."""

import re
from collections.abc import Sequence

import numpy as np

from fetalview.core import MICROVOLT, UNCALIBRATED, Channel, Role

_ECG_REGEX = "(ecg|ekg)[lr]?"
_ELECTRODE_REGEX = (
    r"(fp|af|fc|ft|cp|tp|po|f|c|p|o)(z|10|[1-9])|t(10|[3-9])|iz|nz"  # the 10-20 and 10-10 systems
)
# The first matching rule applies. None denotes an ECG of an unspecified heart.
_ROLE_RULES: tuple[tuple[str, Role | None], ...] = (
    (
        r"\b(resp\w*|\w*rsp|breath\w*|effort|\w*flow|belt|eog|emg|loc|roc|spo|sao|pleth|temp\w*"
        r"|status|trig\w*|marker|events?|sync|photic|acc\w*|quality|sqi|movements?|imp\w*"
        r"|[lr]eog|[hv]eog|chin|snor\w*|nasal|png|pneumo\w*|atmung|apn\w*|ppg|eda|gsr"
        r"|ibi|suppr|xyz|pzt|stim)\b",
        Role.OTHER,
    ),
    (r"\b([fm]? ?hr|fhf|heart ?rate|pulse ?rate|bpm)\b", Role.HEART_RATE),
    (r"\b(uc|ua|toco\w*|toko\w*|iup|iupc|ehg|uter\w*|contractions?|wehen)\b", Role.UTERINE),
    (rf"\b(abd\w*|ab|a ?{_ECG_REGEX}|ni ?f{_ECG_REGEX}|bauch\w*|belly)\b", Role.ABDOMINAL),
    (rf"^(?!.*\b[fm]?{_ECG_REGEX}\b).*\bf?eeg\b", Role.EEG),
    (
        rf"\b(tho|thor\w*|chest|brust\w*|m ?{_ECG_REGEX}|(maternal|mother|mat) {_ECG_REGEX})\b",
        Role.THORACIC,
    ),
    (
        rf"\b(direct|fse|d?f ?{_ECG_REGEX}|(fo?etal|fo?etus( \d)?|scalp) {_ECG_REGEX}"
        rf"|{_ECG_REGEX} fo?etal)\b",
        Role.FETAL_ECG,
    ),
    (r"\bscalp\b", Role.EEG),
    (rf"\b{_ECG_REGEX}\b", None),
    (r"^(lead )?(ml ?)?(i{1,3}|av[rlf]|v( [1-9])?|v[xyz]|mcl( \d)?)$|^maternal$", Role.THORACIC),
)
LEAD_TYPE = "lead"
"""Channel type of a lead whose role is not specified."""
_GENERIC_LABEL_PATTERN = re.compile(
    r"((exg|raw|adc|input|analog input|ch|chan|channel|kanal|canal|lead|col|column|sig|signal|var"
    r"|data|x|y|amp|amplitude|values?|wert|messwert|voltage|spannung|potential|trace|electrode"
    r"|[uµμm]?v(olts?)?|(micro|milli)volts?|unnamed:)[ _.#-]*){0,3}(\d*|(?<=[ _])[a-h])( \(\d+\))?",
    re.I,
)
_NON_VOLTAGE_PATTERN = re.compile(
    r"\b([fm]? ?hr|fhf|(heart|pulse) ?rate|bpm|uc|ua|to[ck]o\w*|iupc?|wehen|spo|sao|temp\w*|status"
    r"|sti|trig\w*|marker|events?|acc\w*|gyro\w*|quality|sqi|aux\w*|other|digital)\b"
)
_BANK_LABEL_PATTERN = re.compile(
    r"(?:(?:eeg|pol)[ _:]?)?(?P<bank>[cfopt])(?P<number>[1-9]\d{0,2})(?:-\w+)?", re.I
)
_MIN_ECG_RATE_HZ = 100.0
_MIN_THORACIC_SLOPE_RATIO = 4.0


def _tokenize_label(label: str) -> str:
    spaced_label = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced_label.lower()))


def _infer_role(label: str, unit: str) -> Role | None:
    tokens = re.sub(r"^eeg(?=e[ck]g)", "eeg ", _tokenize_label(label))
    role = next((role for regex, role in _ROLE_RULES if re.search(regex, tokens)), Role.OTHER)
    if role is Role.OTHER and re.search(_ROLE_RULES[0][0], tokens):
        return role
    if unit == "bpm":
        return Role.HEART_RATE
    if unit not in (MICROVOLT, UNCALIBRATED):
        return role if role in (Role.HEART_RATE, Role.UTERINE) else Role.OTHER
    if role is Role.OTHER and re.match(rf"({_ELECTRODE_REGEX})($|[-_ :./])", label, re.I):
        return Role.EEG
    return role


def _is_uninformative(label: str, role: Role | None) -> bool:
    return role is Role.OTHER and not re.search(_ROLE_RULES[0][0], _tokenize_label(label))


def _is_lead_candidate(channel: Channel, channel_type: str) -> bool:
    if not channel_type:
        return channel.role is Role.OTHER and bool(_GENERIC_LABEL_PATTERN.fullmatch(channel.label))
    return _is_uninformative(channel.label, channel.role) and (
        channel_type == LEAD_TYPE or _infer_role(channel_type, MICROVOLT) is None
    )


def is_unit_applicable(label: str, unit: str) -> bool:
    """Return whether the file-wide default `unit` can apply to the channel `label`."""
    if unit == MICROVOLT:
        return not _NON_VOLTAGE_PATTERN.search(_tokenize_label(label))
    role = _infer_role(label, UNCALIBRATED)
    return role is Role.OTHER or role is (Role.HEART_RATE if unit == "bpm" else Role.UTERINE)


def infer_roles_from_labels(
    labels: Sequence[str], units: Sequence[str], channel_types: Sequence[str] = ()
) -> tuple[list[Role], list[str]]:
    """Return one role per label, inferred jointly, and notes on the assumptions made.

    `channel_types` holds the types or sensors, which are used where a label is uninformative.
    """
    roles = [_infer_role(label, unit) for label, unit in zip(labels, units, strict=True)]
    typed_indices = [
        i
        for i, channel_type in enumerate(channel_types)
        if channel_type and _is_uninformative(labels[i], roles[i])
    ]
    for index in typed_indices:
        roles[index] = _infer_role(channel_types[index], units[index])
    if Role.EEG not in roles:  # Abdominal leads may be typed "ECG" too.
        roles = [r or Role.OTHER if i in typed_indices else r for i, r in enumerate(roles)]
    # High-density caps number their electrodes in banks: A1 to A32, B1 to B32, and so on.
    bank_indices = [
        i for i, label in enumerate(labels) if re.fullmatch(r"(Cap )?[A-IM]\d{1,3}", label)
    ]
    if len(bank_indices) >= 32 or Role.EEG in roles:
        for index in set(bank_indices) - {
            i for i in typed_indices if channel_types[i] != LEAD_TYPE
        }:
            roles[index] = Role.EEG
    # EEG systems prefix every input with "EEG". With scalp leads, these are respiration belts.
    if Role.EEG in roles:
        for index, label in enumerate(labels):
            if re.match(r"eeg (abd\w*|tho|thor\w*|chest)\b", _tokenize_label(label)):
                roles[index] = Role.OTHER
    generic_ecg_labels = [label for label, role in zip(labels, roles, strict=True) if role is None]
    # The ECG lead of an EEG montage records the patient's own heart.
    is_patient_ecg = Role.EEG in roles and not {Role.ABDOMINAL, Role.FETAL_ECG} & set(roles)
    notes = []
    if generic_ecg_labels and is_patient_ecg:
        notes.append(
            f"{', '.join(generic_ecg_labels)} is taken as the patient's own ECG; if it is "
            "maternal, change its role to thoracic"
        )
    return [role or (Role.FETAL_ECG if is_patient_ecg else Role.THORACIC) for role in roles], notes


def rename_cap_electrodes(labels: Sequence[str]) -> dict[str, str]:
    """Map each label that only resembles a 10-20 site to an unambiguous one: C3 to "Cap C3".

    BioSemi caps and electrode grids number a bank consecutively, beyond the last site number, 10.
    """
    matches = {label: _BANK_LABEL_PATTERN.fullmatch(label) for label in labels}
    numbers_by_bank: dict[str, set[int]] = {}
    for match in filter(None, matches.values()):
        numbers_by_bank.setdefault(match["bank"], set()).add(int(match["number"]))
    return {
        label: f"Cap {label}"
        for label, match in matches.items()
        if match
        and int(match["number"]) <= 10
        and sum(number > 12 for number in numbers_by_bank[match["bank"]]) >= 2
    }


def infer_roles_from_signals(
    channels: Sequence[Channel], channel_types: Sequence[str]
) -> tuple[dict[str, Role], list[str]]:
    """Infer abdominal and thoracic leads for a recording with uninformative labels.

    Thoracic leads are a block of at most half the columns, at either end, whose QRS complexes are
    several times larger than those of every other lead.
    """
    if {channel.role for channel in channels} & {Role.ABDOMINAL, Role.EEG}:
        return {}, []
    leads = [
        channel
        for channel, channel_type in zip(channels, channel_types, strict=True)
        if _is_lead_candidate(channel, channel_type)
        and channel.unit in (MICROVOLT, UNCALIBRATED)
        and channel.fs_hz >= _MIN_ECG_RATE_HZ
    ]
    if not leads:
        return {}, []
    peak_slopes, median_slopes = np.array([_compute_slope_stats(lead) for lead in leads]).T
    thoracic_leads: Sequence[Channel] = ()
    for lead_count in range(1, len(leads) // 2 + 1):
        for block, remainder in (
            (np.s_[-lead_count:], np.s_[:-lead_count]),
            (np.s_[:lead_count], np.s_[lead_count:]),
        ):
            is_steeper = (
                peak_slopes[block].min() / _MIN_THORACIC_SLOPE_RATIO
                > peak_slopes[remainder].max()
                > 0
            )
            if is_steeper and (peak_slopes[block] / 10 > median_slopes[block]).all():
                thoracic_leads = leads[block]
    roles = {
        lead.label: Role.THORACIC if lead in thoracic_leads else Role.ABDOMINAL for lead in leads
    }
    abdominal_leads = [lead for lead in leads if lead not in thoracic_leads]
    note = f"no channel label identifies the signal type: {_format_labels(abdominal_leads)} "
    note += "taken as abdominal"
    if thoracic_leads:
        note += (
            f", and {_format_labels(thoracic_leads)}, with far larger QRS complexes, as thoracic"
        )
    return roles, [f"{note}; change the roles if that is wrong"]


def _compute_slope_stats(channel: Channel) -> tuple[float, float]:
    """Return the 99th percentile and the median of the absolute slope in the first 20 s."""
    slopes = np.abs(np.diff(channel.read(0, min(round(20 * channel.fs_hz), 50_000))))
    slopes = np.sort(slopes[np.isfinite(slopes)])
    if not len(slopes):
        return 0.0, 0.0
    return float(slopes[int(0.99 * len(slopes))]), float(slopes[len(slopes) // 2])


def _format_labels(channels: Sequence[Channel]) -> str:
    if len(channels) > 8:
        return f"{channels[0].label} to {channels[-1].label}"
    return ", ".join(channel.label for channel in channels)
