"""Chain selection for a command or a Python call: named chains, variants, external results."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fetalview.batch.options import Warn
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.core import UsageError
from fetalview.evaluation.batch import ChainEntry, Settings
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.variants import (
    PLAIN_CHAIN,
    get_separation_warning,
    has_external_step,
    remove_step,
    replace_detector,
    swap_step,
)
from fetalview.formats.reading import resolve_main_file
from fetalview.methods.user_steps import StepSource, load_steps, resolve_steps

type ChainSource = str | os.PathLike[str] | Chain


@dataclass(frozen=True)
class ChainSelection:
    """The options `--set`, `--steps`, `--swap`, `--without` and `--detector`."""

    settings: Settings = ()
    step_files: Sequence[str | os.PathLike[str]] = ()
    # (step id, replacement) pairs.
    swaps: Sequence[tuple[str, StepSource]] = ()
    without: Sequence[str] = ()
    detector: StepSource | None = None

    @property
    def has_variants(self) -> bool:
        return bool(self.swaps or self.without or self.detector)

    def build_entries(
        self,
        sources: Sequence[ChainSource],
        results: Sequence[tuple[str, str | os.PathLike[str]]] = (),
        warn: Warn | None = None,
    ) -> list[ChainEntry]:
        """Return the first chain, its swaps, its ablations, the other chains, then `results`.

        Without `sources` or variants, the only chain is each recording's default.
        """
        if not sources and not self.has_variants:
            entries = [ChainEntry(settings=self.settings)]
        else:
            first_item, *other_items = self._load_chains(sources or [PLAIN_CHAIN]).items()
            chains = dict([first_item, *self._build_variants(first_item[1]), *other_items])
            entries = self._apply_settings({k: self._apply_detector(c) for k, c in chains.items()})
        for index, entry in enumerate(entries):
            is_varied = index == 0 and (self.swaps or self.without)
            is_compared = entry.chain and (is_varied or has_external_step(entry.chain))
            if (
                warn
                and entry.chain
                and is_compared
                and (text := get_separation_warning(entry.chain))
            ):
                warn(f"{entry.name}: {text}")
        for name, path in results:
            entries.append(self._build_result_entry(name, path, entries))
        return entries

    def build_single_entry(self, source: ChainSource | None) -> ChainEntry:
        """Return one chain with all changes applied, for a command that runs only one."""
        if not source and not self.has_variants:
            return ChainEntry(settings=self.settings)
        (chain,) = self._load_chains([source or PLAIN_CHAIN]).values()
        for step_id, replacement in self.swaps:
            chain = swap_step(chain, step_id, resolve_steps(replacement))
        for step_id in self.without:
            chain = remove_step(chain, step_id)
        return self._apply_settings({chain.name: self._apply_detector(chain)})[0]

    def _load_chains(self, sources: Sequence[ChainSource]) -> dict[str, Chain]:
        """Return the chains, keyed by a name that distinguishes those with the same `name`."""
        for path in self.step_files:
            load_steps(path)
        return dict(
            (f"{source.name} ({number})", source)
            if isinstance(source, Chain)
            else (os.fspath(source), load_chain(source))
            for number, source in enumerate(sources, 1)
        )

    def _build_variants(self, chain: Chain) -> list[tuple[str, Chain]]:
        # Steps from two files may have the same name; only the option text distinguishes them.
        keys = [f"{chain.name} with {replacement}" for _, replacement in self.swaps]
        if len(set(keys)) < len(keys):
            keys = [f"{chain.name} {step_id}={replacement}" for step_id, replacement in self.swaps]
        variants = [
            (key, swap_step(chain, step_id, resolve_steps(replacement)))
            for key, (step_id, replacement) in zip(keys, self.swaps, strict=True)
        ]
        return variants + [
            (f"{chain.name} without {step_id}", remove_step(chain, step_id))
            for step_id in dict.fromkeys([*dict(self.swaps), *self.without])
        ]

    def _apply_settings(self, loaded_chains: Mapping[str, Chain]) -> list[ChainEntry]:
        """Return an entry per chain, applying each setting to every chain that has its step."""
        chains = dict(loaded_chains)
        for target, value in self.settings:
            step_id = target.rpartition(".")[0]
            matching_names = [
                n for n, c in chains.items() if any(link.id == step_id for link in c.links)
            ]
            for name in matching_names or list(chains)[:1]:
                chains[name] = chains[name].set(target, value)
        titles = [chain.name for chain in chains.values()]
        return [
            ChainEntry(name if titles.count(chain.name) > 1 else chain.name, chain)
            for name, chain in chains.items()
        ]

    def _apply_detector(self, chain: Chain) -> Chain:
        return replace_detector(chain, resolve_steps(self.detector)) if self.detector else chain

    def _build_result_entry(
        self, name: str, location: str | os.PathLike[str], entries: Sequence[ChainEntry]
    ) -> ChainEntry:
        option_text = f"--result {name}={location}"
        path = resolve_main_file(Path(location).expanduser())
        if not path.exists():
            raise UsageError(f"{option_text}: there is no file or directory {location}")
        if any(name == e.name or (not e.name and name in list_built_in_chains()) for e in entries):
            raise UsageError(f"{option_text}: a chain is named {name}; choose another name")
        chain = self._apply_detector(ExternalResult.from_path(name, path.absolute()))
        return ChainEntry(name, replace(chain, name=name))


def check_comparison(
    entries: Sequence[ChainEntry], baseline_name: str | None, recording_count: int
) -> None:
    """Validate `--against` and `--result`. A default chain's name is unknown until it runs."""
    names = [entry.name for entry in entries]
    if baseline_name is not None and baseline_name not in names and all(names):
        raise UsageError(f"--against {baseline_name}: name one of {', '.join(map(repr, names))}")
    for entry in entries:
        chain = entry.chain
        if isinstance(chain, ExternalResult) and chain.path.is_file() and recording_count > 1:
            raise UsageError(
                f"--result {entry.name}: a file matches only one recording; name a directory"
            )
