"""Names that distinguish the edited versions of one chain."""

from collections.abc import Sequence

from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.evaluation.sweep import format_setting

_MAX_CHANGE_COUNT = 2


def build_variant_name(chain: Chain, other_chains: Sequence[Chain]) -> str:
    """Return the name of `chain` with its changes from the built-in, or else the first, version.

    If there are many changes, the least common among `other_chains` are named.
    """
    versions = [other for other in other_chains if other.name == chain.name]
    if chain.name in list_built_in_chains():
        versions.insert(0, load_chain(chain.name))
    if not versions:
        return chain.name
    version_changes = [_list_changes(version, versions[0]) for version in versions]
    changes = sorted(
        _list_changes(chain, versions[0]),
        key=lambda change: sum(change in other_changes for other_changes in version_changes),
    )
    omitted_count = max(len(changes) - _MAX_CHANGE_COUNT, 0)
    name = ", ".join((chain.name, *changes[:_MAX_CHANGE_COUNT]))
    return name + f" and {omitted_count} more" * bool(omitted_count)


def _list_changes(chain: Chain, base: Chain) -> list[str]:
    values, base_values = (
        {link.id: link.step.values() for link in version.active_links} for version in (chain, base)
    )
    changes = [f"with {step_id}" for step_id in values if step_id not in base_values]
    changes += (f"without {step_id}" for step_id in base_values if step_id not in values)
    if not changes and list(values) != list(base_values):
        changes.append("reordered")
    names = [name for step_values in values.values() for name in step_values]
    return changes + [
        f"{name if names.count(name) == 1 else f'{step_id}.{name}'} {format_setting(value)}"
        for step_id, step_values in values.items()
        for name, value in step_values.items()
        if value != base_values.get(step_id, step_values).get(name)
    ]
