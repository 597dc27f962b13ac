"""Cache keys that cover every input of a result, so that a cached result is never stale."""

import hashlib
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_to_table
from fetalview.core import Beats, Recording
from fetalview.formats.reading import list_source_files
from fetalview.formats.shared.sample_stats import find_scale
from fetalview.methods.user_steps import get_step_path
from fetalview.runtime.cache import compute_key, compute_program_key

_BLOCK_SAMPLES = 1 << 16
# Above the first sample count, the file's bytes are hashed, which is five times faster. Above the
# second, the window uses the file signature instead.
_MAX_DECODED_SAMPLES, _MAX_HASHED_SAMPLES = 1_000_000, 30_000_000


def compute_signals_key(recording: Recording, supplied_beats: Iterable[Beats] = ()) -> str:
    """Return a key from all samples of `recording` and `supplied_beats`; file size and timestamps
    can miss a change.
    """
    file_key = _compute_file_key(recording, supplied_beats, _MAX_DECODED_SAMPLES, _hash_file)
    return file_key or _hash_samples(
        recording,
        supplied_beats,
        lambda sample_count: range(0, sample_count, _BLOCK_SAMPLES),
        _BLOCK_SAMPLES,
    )


def compute_fast_signals_key(recording: Recording) -> str:
    """As `compute_signals_key`, but key a long file by size, timestamps and sampled blocks."""
    return _compute_file_key(
        recording, (), _MAX_HASHED_SAMPLES, _get_file_signature
    ) or compute_signals_key(recording)


def _compute_file_key(
    recording: Recording,
    supplied_beats: Iterable[Beats],
    sample_threshold: int,
    describe_file: Callable[[Path], object],
) -> str:
    """Return a file-based key if over `sample_threshold` integer samples are stored, else ""."""
    scales = [find_scale(channel.source) for channel in recording.channels]
    is_long = sum(channel.n_samples for channel in recording.channels) > sample_threshold
    if not (is_long and recording.path and all(scales)):
        return ""
    try:
        file_signatures = [describe_file(path) for path in list_source_files(recording.path)]
    except OSError:
        return ""
    probe_key = _hash_samples(
        recording,
        supplied_beats,
        lambda sample_count: range(0, sample_count, sample_count // 64 + 1),
        1024,
    )
    return compute_key(probe_key, recording.fingerprint, scales, file_signatures)


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _get_file_signature(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _hash_samples(
    recording: Recording,
    supplied_beats: Iterable[Beats],
    get_starts: Callable[[int], range],
    length: int,
) -> str:
    digest = hashlib.sha256()
    for channel in recording.channels:
        for start in get_starts(channel.n_samples):
            digest.update(np.ascontiguousarray(channel.read(start, start + length)).data)
    channel_metadata = [(c.n_samples, vars(c) | {"source": None}) for c in recording.channels]
    return compute_key(
        digest.hexdigest(),
        channel_metadata,
        recording.gaps,
        [compute_beats_key(b) for b in supplied_beats],
    )


def is_cacheable(chain: Chain) -> bool:
    """Return whether all active steps of `chain` are built in.

    A user step may depend on any module, data file or program, which no key can cover.
    """
    return all(
        type(link.step).__module__.startswith("fetalview.") and not get_step_path(link.step)
        for link in chain.active_links
    )


def compute_chain_key(chain: Chain) -> str:
    """Hash the parameters, code and library versions; random if `chain` is not cacheable."""
    code_key = compute_program_key() if is_cacheable(chain) else secrets.token_hex()
    return compute_key(chain_to_table(chain), code_key)


def compute_beats_key(beats: Beats) -> str:
    arrays = (array for array in (beats.times_s, beats.confidence) if array is not None)
    digests = [hashlib.sha256(array.tobytes()).hexdigest() for array in arrays]
    types = None if beats.types is None else beats.types.tolist()
    return compute_key(beats.heart, beats.source, digests, types)
