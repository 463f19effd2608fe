"""Describes a public function, so that its command, client method and RPC can be derived."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

if TYPE_CHECKING:
    from neuroloom.pipeline.request import RunRequest

Function = TypeVar("Function", bound=Callable[..., Any])

_ARGS_SECTION = re.compile(r"^Args:\n((?: +.*\n?)+)", re.MULTILINE)


@dataclass(frozen=True)
class Arg:
    """What an annotation adds to an argument's type, as in `Annotated[int, Arg(metavar="N")]`."""

    description: str = ""
    """For an argument that several operations share. A function's own `Args:` replaces it."""
    metavar: str | None = None
    command_name: str | None = None
    """Its name on the command line, if that differs."""
    command_form: Literal["option", "absent"] | None = None
    """By default, a keyword-only argument is an option and any other is positional."""
    repeated: bool = False
    """On the command line it may be given several times. Plain sequences need not say so."""
    path_role: Literal["volume", "output", "run"] | None = None
    """Tells a server with roots what else the path can reach, such as a volume's linked files."""


@dataclass(frozen=True)
class Argument:
    """One parameter of an operation."""

    parameter: inspect.Parameter
    types: tuple[Any, ...]
    """The members of its type's union, without None."""
    allows_none: bool
    hints: Arg

    @property
    def name(self) -> str:
        return self.parameter.name

    @property
    def is_required(self) -> bool:
        return self.parameter.default is inspect.Parameter.empty

    @property
    def flag(self) -> str:
        return "--" + (self.hints.command_name or self.name).replace("_", "-")


@dataclass(frozen=True)
class Operation:
    """A public function, and how the command line and a server offer it."""

    function: Callable[..., Any]
    command: str | None = None
    """The words after `neuroloom`, such as `train segmenter`."""
    prints_json: bool = False
    """The command takes `--json`."""
    rpc: str | None = None
    """The RPC's name. If operations share an RPC, it goes on with the fields of the request that
    select this one, as in `EditSegments.merge`."""
    service: str | None = None
    """The service that does the work, if that is not the one whose proto has the RPC."""
    opens_inputs: bool = False
    """It may open the files that the run's own settings name, so a server's roots check those."""
    opens_unaligned_images: bool = False
    """It may open the images that the run has aligned, so a server's roots check those."""
    on_server: Mapping[str, Any] = field(default_factory=dict)
    """Arguments that a server sets itself."""
    run_request: Callable[[Mapping[str, Any]], RunRequest] | None = None
    """For an operation that starts a run, which a server queues: makes the run's request from the
    operation's arguments."""

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def method(self) -> str | None:
        """The RPC's bare name."""
        return self.rpc.partition(".")[0] if self.rpc else None

    @property
    def selector(self) -> list[str]:
        """The nested fields that a request sets to ask for this operation, outermost first."""
        return (self.rpc or "").split(".")[1:]

    @property
    def summary(self) -> str:
        """The first paragraph of the docstring."""
        return " ".join((inspect.getdoc(self.function) or "").partition("\n\n")[0].split())

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.function)

    @property
    def reports_progress(self) -> bool:
        return "progress" in self.signature.parameters

    @cached_property
    def arguments(self) -> tuple[Argument, ...]:
        """All parameters but `progress` and `**options`."""
        described, found = _described_arguments(self.function), []
        for name, parameter in self.signature.parameters.items():
            if name == "progress" or parameter.kind is parameter.VAR_KEYWORD:
                continue
            types, hints = _unwrap(self._evaluate(parameter.annotation))
            hints = replace(hints, description=described.get(name, hints.description))
            others = tuple(kind for kind in types if kind is not NoneType)
            found.append(Argument(parameter, others, NoneType in types, hints))
        return tuple(found)

    @cached_property
    def result_type(self) -> Any:
        """Imports the result's class, which may be slow."""
        return self._evaluate(self.signature.return_annotation)

    def _evaluate(self, annotation: Any) -> Any:
        # `typing.get_type_hints` would also import the result's class.
        if isinstance(annotation, str):
            return eval(annotation, self.function.__globals__)
        return annotation


def operation(
    command: str | None = None,
    *,
    prints_json: bool = False,
    rpc: str | None = None,
    service: str | None = None,
    opens_inputs: bool = False,
    opens_unaligned_images: bool = False,
    on_server: Mapping[str, Any] | None = None,
    run_request: Callable[[Mapping[str, Any]], RunRequest] | None = None,
) -> Callable[[Function], Function]:
    """Marks a function as a public operation. `Operation` describes the arguments."""

    def mark(function: Function) -> Function:
        found = Operation(
            function,
            command,
            prints_json,
            rpc,
            service,
            opens_inputs,
            opens_unaligned_images,
            on_server or {},
            run_request,
        )
        function.__doc__ = _with_all_arguments(found)
        function.operation = found  # type: ignore[attr-defined]
        return function

    return mark


def _unwrap(annotation: Any) -> tuple[list[Any], Arg]:
    """The members of a union at any depth, and the outermost `Arg` on it."""
    if get_origin(annotation) is Annotated:
        inner, *extras = get_args(annotation)
        return _unwrap(inner)[0], extras[-1]
    if get_origin(annotation) in (Union, UnionType):
        members = [_unwrap(member) for member in get_args(annotation)]
        hints = next((hints for _, hints in members if hints != Arg()), Arg())
        return [kind for kinds, _ in members for kind in kinds], hints
    return [annotation], Arg()


def _described_arguments(function: Callable[..., Any]) -> dict[str, str]:
    section = _ARGS_SECTION.search(inspect.getdoc(function) or "")
    entries = re.split(r"(?m)^    (\w+): ", section[1] if section else "")[1:]
    texts = (" ".join(text.split()) for text in entries[1::2])
    return dict(zip(entries[::2], texts, strict=True))


def _with_all_arguments(found: Operation) -> str:
    """The docstring, with the shared arguments added to its `Args:`, so that `help` shows them."""
    described = {argument.name: argument.hints.description for argument in found.arguments}
    described |= _described_arguments(found.function)
    if found.reports_progress:
        described["progress"] = "A function that is called with a `Progress` as the work goes on."
    lines = (
        textwrap.fill(f"{name}: {text}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in described.items()
    )
    section = "Args:\n" + "\n".join(lines) + "\n"
    text = inspect.getdoc(found.function) or ""
    if _ARGS_SECTION.search(text):
        return _ARGS_SECTION.sub(lambda _: section, text)
    before, heading, example = text.partition("\n\nExample:")
    return f"{before}\n\n{section.rstrip()}{heading}{example}"
