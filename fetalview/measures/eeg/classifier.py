"""Cross-validated classification of labelled against other epochs from EEG features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fetalview.core import FetalviewError, Floats, Progress, no_progress
from fetalview.dsp.missing import compute_nanmedian
from fetalview.measures.eeg.epochs import HEAD_FEATURES
from fetalview.measures.eeg.event_average import LabelledEpochs

DEFAULT_SHIFT_COUNT = 199
_MIN_RECORDING_COUNT = 3
_FOLD_COUNT = 5
_PERMUTATION_COUNT = 10


@dataclass(frozen=True)
class FeatureWeight:
    feature: str
    # Drop in held-out AUC when this feature is permuted within each recording.
    auc_lost: float
    # Univariate AUC: above 0.5 if the feature is higher in labelled epochs.
    auc_alone: float


@dataclass(frozen=True)
class Classification:
    """Classifier result. `shifted_low` to `shifted_high` spans 98 % of the null AUCs."""

    n_recordings: int
    n_epochs: int
    n_labelled: int
    auc: float
    shifted_low: float
    shifted_high: float
    # Fraction of circular shifts, including the true labels, with an AUC at least as high.
    p_value: float
    # Sorted by decreasing importance.
    features: tuple[FeatureWeight, ...]

    @property
    def is_significant(self) -> bool:
        return self.auc > self.shifted_high


def classify_epochs(
    recordings: Sequence[LabelledEpochs],
    shift_count: int = DEFAULT_SHIFT_COUNT,
    progress: Progress = no_progress,
) -> Classification:
    """Fit a logistic regression with five-fold cross-validation, grouped by recording.

    Each feature is centred on its recording's median to remove between-subject differences.
    Adjacent epochs are correlated, so the null distribution comes from circularly shifting each
    recording's labels by a random offset, not from shuffling epochs.
    """
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import GroupKFold

    tables, labels, valid_masks, names = _prepare_features(recordings)
    features = np.vstack(
        [table[valid_mask] for table, valid_mask in zip(tables, valid_masks, strict=True)]
    )
    groups = np.repeat(np.arange(len(tables)), [valid_mask.sum() for valid_mask in valid_masks])
    folds = list(GroupKFold(min(_FOLD_COUNT, len(tables))).split(features, groups=groups))
    rng = np.random.default_rng(0)

    def shift_labels(fractions: Floats) -> np.ndarray:
        return np.concatenate(
            [
                np.roll(label, round(fraction * len(label)))[valid_mask]
                for label, valid_mask, fraction in zip(labels, valid_masks, fractions, strict=True)
            ]
        )

    def compute_held_out_auc(weights: list[Floats], table: Floats, targets: np.ndarray) -> float:
        scores = np.zeros(len(table))
        for (_, test), fold_weights in zip(folds, weights, strict=True):
            scores[test] = table[test] @ fold_weights
        return float(roc_auc_score(targets, scores)) if targets.any() and not targets.all() else 0.5

    def fit_folds(targets: np.ndarray) -> list[Floats]:
        return [_fit_weights(features[train], targets[train]) for train, _ in folds]

    targets = shift_labels(np.zeros(len(labels)))
    weights = fit_folds(targets)
    auc = compute_held_out_auc(weights, features, targets)
    null_aucs = np.zeros(shift_count)
    for index in range(shift_count):
        progress(index / shift_count)
        null_targets = shift_labels(rng.uniform(size=len(labels)))
        null_aucs[index] = compute_held_out_auc(fit_folds(null_targets), features, null_targets)

    def compute_permuted_auc(column: int) -> float:
        table = features.copy()
        table[:, column] = table[np.lexsort((rng.uniform(size=len(groups)), groups)), column]
        return compute_held_out_auc(weights, table, targets)

    importances = (
        FeatureWeight(
            name,
            auc - float(np.mean([compute_permuted_auc(column) for _ in range(_PERMUTATION_COUNT)])),
            float(roc_auc_score(targets, features[:, column])),
        )
        for column, name in enumerate(names)
    )
    null_low, null_high = np.percentile(null_aucs, (1, 99))
    return Classification(
        len(tables),
        len(targets),
        int(targets.sum()),
        auc,
        float(null_low),
        float(null_high),
        float((1 + (null_aucs >= auc).sum()) / (1 + shift_count)),
        tuple(sorted(importances, key=lambda weight: -weight.auc_lost)),
    )


def _prepare_features(
    recordings: Sequence[LabelledEpochs],
) -> tuple[list[Floats], list[np.ndarray], list[np.ndarray], list[str]]:
    """Return per-recording centred features, labels and valid masks, and the feature names."""
    valid_recordings = [
        recording for recording in recordings if np.isfinite(recording.epochs.values).any()
    ]
    # Some features are missing at a low sampling rate or with an unknown unit.
    common_mask = np.ones(len(HEAD_FEATURES), bool)
    for recording in valid_recordings:
        common_mask &= np.isfinite(recording.epochs.values).any(axis=0)
    tables, labels, valid_masks = [], [], []
    for recording in valid_recordings:
        table = recording.epochs.values[:, common_mask]
        if (valid_mask := np.isfinite(table).sum(axis=1) > 0).any():
            tables.append(np.nan_to_num(table - compute_nanmedian(table)))
            labels.append(recording.epochs.compute_coverage(recording.events) >= 0.5)
            valid_masks.append(valid_mask)
    two_class_count = sum(
        len(set(label[valid_mask])) == 2
        for label, valid_mask in zip(labels, valid_masks, strict=True)
    )
    if two_class_count < _MIN_RECORDING_COUNT:
        raise FetalviewError(
            f"{two_class_count} of the {len(recordings)} recordings have EEG both with and without "
            f"the label; cross-validation needs {_MIN_RECORDING_COUNT} or more"
        )
    names = [name for name, is_common in zip(HEAD_FEATURES, common_mask, strict=True) if is_common]
    return tables, labels, valid_masks, names


def _fit_weights(features: Floats, targets: np.ndarray) -> Floats:
    """Fit on standardised features and return coefficients for the unscaled features."""
    from sklearn.linear_model import LogisticRegression

    if targets.all() or not targets.any():
        return np.zeros(features.shape[1])
    feature_std = features.std(axis=0) + 1e-12
    model = LogisticRegression(alpha=10.0, class_weight="balanced", solver="newton-cholesky")
    return model.fit(features / feature_std, targets).coef_[0] / feature_std
