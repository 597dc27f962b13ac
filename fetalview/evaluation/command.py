"""Construction of the command line that reproduces the window's results."""

import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_to_toml, list_built_in_chains, load_chain
from fetalview.core import FetalviewError
from fetalview.core.atomic import write_text
from fetalview.core.paths import get_user_directory
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.evaluation.sweep import SweepAxis, format_setting
from fetalview.measures.scoring import TOLERANCE_S
from fetalview.methods.user_steps import UnloadedStep, get_step_path
from fetalview.runtime.cache import compute_key


def build_score_command(
    paths: Sequence[Path], chains: Mapping[str, Chain], protocol: ScoringProtocol, *extra_args: str
) -> str:
    """Return the `score` command line, with `extra_args` appended."""
    chain_args = [
        arg
        for name, chain in chains.items()
        for arg in _build_chain_args(name, chain, allow_set=len(chains) == 1)
    ]
    return _format_subcommand(
        "score", paths, [*chain_args, *_build_protocol_args(protocol), *extra_args]
    )


def build_sweep_command(
    paths: Sequence[Path],
    chain: Chain,
    axes: Sequence[SweepAxis],
    metric: str,
    protocol: ScoringProtocol,
    *extra_args: str,
) -> str:
    vary_args = [arg for axis in axes for arg in ("--vary", axis.text)]
    args = [*_build_chain_args(chain.name, chain), *vary_args, "--metric", metric]
    return _format_subcommand("sweep", paths, [*args, *_build_protocol_args(protocol), *extra_args])


def diff_settings(chain: Chain, base: Chain) -> dict[str, str] | None:
    """Return the `--set` values that turn `base` into `chain`; None if their steps differ."""

    def get_structure(chain: Chain) -> object:
        return chain.block_s, [(link.id, type(link.step), link.bypassed) for link in chain.links]

    if get_structure(chain) != get_structure(base):
        return None
    return {
        f"{link.id}.{name}": format_setting(value)
        for link, base_link in zip(chain.links, base.links, strict=True)
        for name, value in link.step.values().items()
        if value != base_link.step.values().get(name)
    }


def _build_chain_args(name: str, chain: Chain, allow_set: bool = True) -> list[str]:
    """Return the arguments that select `chain`.

    A chain that `--set` cannot derive from a built-in one is saved in the user's data directory.
    """
    if isinstance(chain, ExternalResult):
        return ["--result", f"{name.replace('=', '-')}={chain.path}"]
    if chain.name in list_built_in_chains():
        settings = diff_settings(chain, load_chain(chain.name))
        if settings is not None and (allow_set or not settings):
            changes = (arg for pair in settings.items() for arg in ("--set", "=".join(pair)))
            return ["--chain", chain.name, *changes]
    text = chain_to_toml(replace(chain, name=name))
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "chain"
    path = get_user_directory("data") / "chains" / f"{stem}-{compute_key(text)[:8]}.toml"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FetalviewError(
            f"{path.parent}: cannot be created ({error.strerror}); save the chain from its panel"
        ) from None
    write_text(path, text)
    # Pass `--steps` only for files that the user has already trusted.
    loaded_steps = (link.step for link in chain.links if not isinstance(link.step, UnloadedStep))
    files = dict.fromkeys(filter(None, map(get_step_path, loaded_steps)))
    return ["--chain", str(path), *(arg for file in files for arg in ("--steps", str(file)))]


def _build_protocol_args(protocol: ScoringProtocol) -> list[str]:
    def format_interval(pair: tuple[float, float]) -> str:
        return ":".join(format_setting(float(time_s)) for time_s in pair)

    options = [
        ("--channels", ",".join(protocol.channels)),
        ("--beats", protocol.beats),
        ("--reference", protocol.reference),
        ("--reference-heart", protocol.heart),
        ("--mark-unit", protocol.mark_unit),
        ("--truth", protocol.truth),
        ("--trim", protocol.trim_s),
        ("--between", protocol.scope and format_interval(protocol.scope)),
        *(
            (
                "--exclude",
                f"{exclusion.recording_name}={format_interval(exclusion.interval)}".removeprefix(
                    "="
                ),
            )
            for exclusion in protocol.exclude
        ),
    ]
    if protocol.tolerance_s != TOLERANCE_S:
        options.append(("--tolerance", format_setting(protocol.tolerance_s)))
    args = [arg for name, value in options if value for arg in (name, str(value))]
    return [*_build_read_args(protocol), *args]


def _build_read_args(protocol: ScoringProtocol) -> list[str]:
    read_options = protocol.read_options
    args = []
    for name, value in read_options.to_json().items():
        if name != "roles":
            value = ",".join(value) if name == "leads" else value
            args += ["--" + name.removesuffix("_hz").replace("_", "-"), format_setting(value)]
    for label, role in read_options.roles.items():
        args += ["--role", f"{label}={role}"]
    return args


def format_command_line(arguments: Sequence[str]) -> str:
    """Return the fetalview command with `arguments`, quoted for the platform's shell."""
    args = ["fetalview", *arguments]
    return subprocess.list2cmdline(args) if os.name == "nt" else shlex.join(args)


def _format_subcommand(command: str, paths: Sequence[Path], options: Sequence[str]) -> str:
    return format_command_line([command, *(str(path.absolute()) for path in paths), *options])
