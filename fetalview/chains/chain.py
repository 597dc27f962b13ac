"""An ordered list of steps."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, override

from fetalview.core import Role, UsageError
from fetalview.methods.parameters import Parameter
from fetalview.methods.step import Step
from fetalview.methods.user_steps import reduce_step, reload_step

DEFAULT_BLOCK_S = 300.0


@dataclass(frozen=True)
class Link:
    """A step within a chain. `id` is unique in the chain, and is the STEP of STEP.PARAM."""

    id: str
    step: Step
    bypassed: bool = False

    @property
    def title(self) -> str:
        """The step's title, plus any part of `id` that distinguishes repeated steps."""
        suffix = " ".join(w for w in self.id.split("-") if w not in self.step.name.split("-"))
        return f"{self.step.title} ({suffix})" if suffix else self.step.title

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a user step as its file and settings, to be loaded in the worker process."""
        return _unpickle_link, (self.id, *reduce_step(self.step), self.bypassed)


def _unpickle_link(
    step_id: str, factory: Callable[..., Step], arguments: tuple[Any, ...], bypassed: bool
) -> Link:
    return Link(step_id, factory(*arguments), bypassed)


@dataclass(frozen=True)
class Chain:
    """An immutable list of steps, run on a recording in blocks of about `block_s`."""

    name: str
    links: tuple[Link, ...] = ()
    description: str = ""
    block_s: float = DEFAULT_BLOCK_S

    @classmethod
    def from_steps(cls, steps: Iterable[Step], name: str) -> Chain:
        chain = cls(name)
        for step in steps:
            chain = chain.add(step)
        return chain

    def reload_steps(self) -> Chain:
        """Return the chain with user steps reloaded from their files; `self` if none changed."""
        links = tuple(replace(link, step=reload_step(link.step)) for link in self.links)
        return self if links == self.links else replace(self, links=links)

    def set(self, target: str, value: object) -> Chain:
        """Return a copy with the parameter `target` ("STEP.PARAM") set to `value`."""
        index, parameter = self._locate_parameter(target)
        link = self.links[index]
        try:
            step = replace(link.step, **{parameter.name: value})
        except UsageError as error:
            raise UsageError(f"{link.id}.{error}") from None
        return self._with_link(index, replace(link, step=step))

    def get(self, target: str) -> object:
        index, parameter = self._locate_parameter(target)
        return getattr(self.links[index].step, parameter.name)

    def get_parameter(self, target: str) -> Parameter:
        return self._locate_parameter(target)[1]

    def index(self, step_id: str) -> int:
        ids = [link.id for link in self.links]
        if step_id not in ids:
            raise UsageError(f"{self.name} has no step {step_id!r}; use one of {', '.join(ids)}")
        return ids.index(step_id)

    def add(self, step: Step, index: int | None = None) -> Chain:
        """Return a copy with `step` inserted at `index`, by default at the end.

        A repeated step's id gets a numeric suffix.
        """
        ids = {link.id for link in self.links}
        candidates = (step.name, *(f"{step.name}-{n}" for n in range(2, len(ids) + 2)))
        links = list(self.links)
        link = Link(next(name for name in candidates if name not in ids), step)
        links.insert(len(links) if index is None else index, link)
        return replace(self, links=tuple(links))

    def remove(self, index: int) -> Chain:
        return replace(self, links=self.links[:index] + self.links[index + 1 :])

    def move(self, index: int, new_index: int) -> Chain:
        links = list(self.links)
        links.insert(new_index, links.pop(index))
        return replace(self, links=tuple(links))

    def bypass(self, index: int, bypassed: bool = True) -> Chain:
        return self._with_link(index, replace(self.links[index], bypassed=bypassed))

    @property
    def active_links(self) -> tuple[Link, ...]:
        """The links that are not bypassed."""
        return tuple(link for link in self.links if not link.bypassed)

    @property
    def margin_s(self) -> float:
        return sum(link.step.margin_s for link in self.active_links)

    def find_missing_roles(self, roles: Iterable[Role]) -> tuple[Role, ...]:
        """Return the first required group of alternative roles that is absent from `roles`."""
        available_roles = set(roles)
        role_groups = (group for link in self.active_links for group in link.step.needs)
        return next((group for group in role_groups if available_roles.isdisjoint(group)), ())

    def _locate_parameter(self, target: str) -> tuple[int, Parameter]:
        step_id, separator, name = target.rpartition(".")
        if not separator:
            raise UsageError(f"{target!r} names no parameter; write STEP.PARAM")
        index = self.index(step_id)
        parameters = {p.name: p for p in self.links[index].step.parameters()}
        if name not in parameters:
            available_names = ", ".join(parameters)
            raise UsageError(f"{step_id} has no parameter {name!r}; use one of {available_names}")
        return index, parameters[name]

    def _with_link(self, index: int, link: Link) -> Chain:
        return replace(self, links=(*self.links[:index], link, *self.links[index + 1 :]))
