"""TOML serialization of built-in and user chains.

A chain file is data. It may name a step in a Python file, but reading it never executes a file that
the user has not allowed: such a step becomes an `UnloadedStep`.
"""

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fetalview.chains.chain import DEFAULT_BLOCK_S, Chain
from fetalview.core import FetalviewError, Recording, Role, UsageError
from fetalview.core.paths import get_resource_path
from fetalview.methods.parameters import Parameter
from fetalview.methods.registry import is_built_in
from fetalview.methods.step import Step
from fetalview.methods.user_code import compute_digests
from fetalview.methods.user_steps import (
    UnloadedStep,
    get_step_class,
    get_step_path,
    reload_step,
    resolve_steps,
    split_reference,
)

FORMAT_VERSION = 2
# `fetal-beats.min_confidence` in format 1, and the equivalent calibrated probability: the lower
# limit, the default and the upper limit.
_FORMAT_1_CONFIDENCES = ((0.05, 0.3, 0.99), (0.05, 0.67, 0.99))
MAX_BYTES = 1_000_000
MAX_STEPS = 200
_BLOCK_PARAMETER = Parameter(
    "float", DEFAULT_BLOCK_S, "", name="block_s", low=10, high=7200, unit="s"
)
_DEFAULT_CHAIN_BY_ROLE = (
    (Role.EEG, "scalp-auto"),
    (Role.ABDOMINAL, "auto"),
    (Role.FETAL_ECG, "beats"),
    (Role.THORACIC, "beats"),
)


def list_built_in_chains() -> list[str]:
    return sorted(path.stem for path in get_resource_path("chains").glob("*.toml"))


def load_default_chain(recording: Recording) -> Chain | None:
    """Load the built-in chain that matches the recording's roles, or return None."""
    return next(
        (load_chain(name) for role, name in _DEFAULT_CHAIN_BY_ROLE if role in recording.roles), None
    )


def load_chain(name_or_path: str | PathLike[str], strict: bool = True) -> Chain:
    """Load a built-in chain, a chain file, or the steps of a Python file.

    If `strict` is false, a step whose file is not allowed stays unloaded and raises no error.
    """
    if split_reference(text := os.fspath(name_or_path))[0]:
        steps = resolve_steps(text)
        return Chain.from_steps(steps, "+".join(step.name for step in steps))
    is_built_in_chain = name_or_path in list_built_in_chains()
    path = (
        get_resource_path("chains", f"{name_or_path}.toml")
        if is_built_in_chain
        else Path(name_or_path)
    )
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(
            f"{path}: neither a built-in chain nor a file that can be read ({error.strerror}); "
            "`fetalview chains` lists the names"
        ) from None
    try:
        if len(content) > MAX_BYTES:
            raise UsageError(f"over {MAX_BYTES:,} bytes, too large for a chain file")
        return chain_from_toml(_decode_text(content), path.stem, path.parent, strict)
    except FetalviewError as error:
        raise UsageError(f"{path}: {error}") from None


def chain_from_toml(
    text: str, name: str = "chain", directory: Path = Path(), strict: bool = False
) -> Chain:
    try:
        return chain_from_table(tomllib.loads(text), name, directory, strict)
    except (ValueError, RecursionError) as error:
        raise UsageError(
            f"not valid TOML ({error}); compare with `fetalview chains auto`"
        ) from None


def chain_from_table(
    table: Mapping[str, Any], name: str = "chain", directory: Path = Path(), strict: bool = False
) -> Chain:
    """Invert `chain_to_table`. Python file paths are relative to `directory`."""
    version = table.get("version", FORMAT_VERSION)
    if version not in (1, FORMAT_VERSION):
        raise UsageError(
            f"chain format {version!r} is not one this release reads; update fetalview"
        )
    if unknown_keys := set(table) - {"version", "name", "description", "block_s", "steps"}:
        raise UsageError(
            f"{min(unknown_keys)!r} is not a key of a chain file; remove or correct it"
        )
    steps = table.get("steps")
    if not isinstance(steps, list) or not all(isinstance(entry, dict) for entry in steps):
        raise UsageError("it lists no steps; give each one a [[steps]] table")
    if len(steps) > MAX_STEPS:
        raise UsageError(f"it has {len(steps)} steps; the limit is {MAX_STEPS}")
    block_s = float(_BLOCK_PARAMETER.check(table.get("block_s", DEFAULT_BLOCK_S)))
    chain = Chain(str(table.get("name", name)), (), str(table.get("description", "")), block_s)
    for entry in steps:
        chain = _append_step(chain, dict(entry), directory, strict)
    return _migrate_format_1(chain, steps) if version == 1 else chain


def chain_to_table(chain: Chain, directory: Path | None = None) -> dict[str, Any]:
    """Return the chain with all its parameters as plain values for TOML or JSON.

    A Python file inside `directory` gets a relative path, so that both can be moved together.
    """
    return {
        "version": FORMAT_VERSION,
        "name": chain.name,
        "description": chain.description,
        "block_s": chain.block_s,
        "steps": [
            {"name": format_step_reference(link.step, directory)}
            | ({"id": link.id} if link.id != link.step.name else {})
            | ({"bypass": True} if link.bypassed else {})
            | link.step.values()
            for link in chain.links
        ],
    }


def format_step_reference(step: Step, directory: Path | None = None) -> str:
    """Return the step's name, or FILE.py:NAME for a user step."""
    path = get_step_path(step)
    if path and directory and path.is_relative_to(directory.resolve()):
        path = path.relative_to(directory.resolve())
    return f"{path.as_posix()}:{step.name}" if path else step.name


def describe_chain(chain: Chain) -> str:
    """Return one line with the active steps, non-default settings and hashes of user code."""
    steps = []
    for link in chain.active_links:
        defaults = {parameter.name: parameter.default for parameter in link.step.parameters()}
        # The fetalview version does not pin a user step's defaults, so list all its values.
        is_user_step = not is_built_in(link.step.name)
        values = [
            f"{n}={v}"
            for n, v in link.step.values().items()
            if is_user_step or v != defaults.get(n)
        ]
        steps.append(link.step.name + f"({', '.join(values)})" * bool(values))
    directories = {path.parent for link in chain.active_links if (path := get_step_path(link.step))}
    code_hashes = [
        f"; {path.name} has SHA-256 {digest[:12]}"
        for path, digest in compute_digests().items()
        if any(map(path.is_relative_to, directories))
    ]
    return f"{' → '.join(steps)}; blocks of {chain.block_s:g} s{''.join(code_hashes)}"


def chain_to_toml(chain: Chain, directory: Path | None = None) -> str:
    import tomli_w

    table = chain_to_table(chain, directory)
    # By default tomli_w writes short steps as inline tables, which are hard to edit.
    steps = table.pop("steps") if chain.links else []
    return "\n[[steps]]\n".join(map(tomli_w.dumps, (table, *steps)))


def _migrate_format_1(chain: Chain, entries: list[dict[str, Any]]) -> Chain:
    """Convert the `fetal-beats` settings in `entries`, from which `chain` was built.

    In format 1, `min_confidence` applied to the tracker's uncalibrated probability, as it still
    does with `evidence` 0. Only a step with `heart` "fetal2" searched for a twin.
    """
    has_twin_step = any(link.step.values().get("heart") == "fetal2" for link in chain.active_links)
    for link, entry in zip(chain.links, entries, strict=True):
        if entry["name"] != "fetal-beats":
            continue
        values = link.step.values()
        if values["evidence"] and "min_confidence" in entry:
            confidence = np.interp(float(values["min_confidence"]), *_FORMAT_1_CONFIDENCES)
            chain = chain.set(f"{link.id}.min_confidence", round(float(confidence), 3))
        if has_twin_step and values["heart"] == "fetal" and "twin" not in entry:
            chain = chain.set(f"{link.id}.twin", False)
    return chain


def _append_step(chain: Chain, entry: dict[str, Any], directory: Path, strict: bool) -> Chain:
    file, name = split_reference(str(entry.pop("name", "")))
    if file:
        values = {key: value for key, value in entry.items() if key not in ("id", "bypass")}
        chain = chain.add(_load_user_step(directory / file, name, values, strict))
        # A stored chain must still load after a parameter is removed from the user's file.
        entry = {key: value for key, value in entry.items() if strict or key not in values}
    else:
        chain = chain.add(get_step_class(name)())
    *previous_links, link = chain.links
    bypassed = Parameter("flag", False, "", name="bypass").check(entry.pop("bypass", False))
    link = replace(link, id=str(entry.pop("id", link.id)), bypassed=bool(bypassed))
    if any(other.id == link.id for other in previous_links):
        raise UsageError(f"two steps have the id {link.id!r}; rename one")
    chain = replace(chain, links=(*previous_links, link))
    for name, value in entry.items():
        chain = chain.set(f"{link.id}.{name}", value)
    return chain


def _load_user_step(path: Path, name: str, values: Mapping[str, Any], strict: bool) -> Step:
    if not name or "\0" in str(path):
        raise UsageError(f"{path.name!r} names no step; write FILE.py:NAME")
    if not all(isinstance(value, str | int | float) for value in values.values()):
        raise UsageError(f"a setting of {name} is not a number, a word, true or false")
    step = reload_step(UnloadedStep(Path(os.path.abspath(path)), name, tuple(values.items())))
    if strict and isinstance(step, UnloadedStep):
        raise UsageError(
            step.error
            or f"it names the Python file {path}, which was not run. If you trust that file, "
            f"pass it with --steps (in Python, steps=)"
        )
    return step


def _decode_text(content: bytes) -> str:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise UsageError("not UTF-8 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
