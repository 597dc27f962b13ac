"""`fetalview chains`: list the built-in chains or print one chain."""

from typing import Annotated, Any

import typer

from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import (
    chain_to_table,
    chain_to_toml,
    list_built_in_chains,
    load_chain,
)
from fetalview.cli.option_groups import JsonOption
from fetalview.cli.terminal import print_columns, print_json


def run_command(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="A built-in chain, or a chain file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the built-in chains, or print one as TOML with every parameter."""
    if name is not None:
        chain = load_chain(name, strict=False)
        if as_json:
            print_json(chain_to_table(chain))
        else:
            print(chain_to_toml(chain), end="")
        return
    descriptions = [_describe_chain(load_chain(name)) for name in list_built_in_chains()]
    if as_json:
        print_json(descriptions)
        return
    rows = [
        (item["name"], " + ".join(map("|".join, item["needs"])), item["description"])
        for item in descriptions
    ]
    print_columns([("Chain", "Needs", "Description"), *rows], left_aligned=range(3))


def _describe_chain(chain: Chain) -> dict[str, Any]:
    groups = dict.fromkeys(group for link in chain.active_links for group in link.step.needs)
    # A requirement for "abdominal" makes one for "abdominal or thoracic" redundant.
    required_roles = [g for g in groups if not any(set(other) < set(g) for other in groups)]
    return {
        "name": chain.name,
        "description": chain.description,
        "needs": required_roles,
        "steps": [link.id for link in chain.links],
    }
