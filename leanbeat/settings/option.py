"""A field of a job's settings, with how to read it from text and how to write it back."""

from __future__ import annotations

import dataclasses
import shlex
from collections.abc import Callable, Collection
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from leanbeat.base.errors import InputError

REQUIRED: Any = MISSING


@dataclass(frozen=True)
class Option:
    help: str
    read: Callable[[str], Any] = str  # raises InputError
    metavar: str | None = None
    choices: Collection[str] | None = None
    group: str | None = None  # its heading in the help
    place: str | None = None  # for an argument that needs no flag: how many, as argparse's `nargs`
    repeats: bool = False  # the field is a tuple, with an item for each time the flag is given
    bare: Any = None  # its value when the flag stands alone
    unit: str = ""  # that `read` insists on
    is_input: bool = False  # a path that is read, and so must never be written


def option(help: str, default: Any = None, read: Callable[[str], Any] = str, **how: Any) -> Any:
    """A default of False makes a switch. `how` are the other fields of `Option`."""
    return dataclasses.field(default=default, metadata={Option: Option(help, read, **how)})


def from_python() -> Any:
    """A field that no command line can give, such as a function."""
    return dataclasses.field(default=None)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _text(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)


def _read(value: Any, default: Any, how: Option) -> Any:
    """A value from Python is held to the same limits as its text would be."""
    if value is True and (default is False or how.bare):
        return how.bare or True
    if value is True or default is False:
        raise InputError("give a value" if value is True else "give True or False")
    if how.choices is not None and _text(value) not in how.choices:
        raise InputError(f"invalid choice {_text(value)!r}: use one of {', '.join(how.choices)}")
    return how.read(_text(value))


@dataclass(frozen=True, kw_only=True)
class Settings:
    command: ClassVar[str]

    @classmethod
    def options(cls) -> dict[str, tuple[Any, Option]]:
        """Each field's default, and how it is given."""
        return {
            f.name: (f.default, f.metadata[Option]) for f in dataclasses.fields(cls) if f.metadata
        }

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any], **ready: Any) -> Self:
        """None and False leave a default as it is. The fields in `ready` are taken unread."""
        known = cls.options()
        for given, value in keywords.items():
            name = given.replace("-", "_")
            if value is None or value is False:
                continue
            if name not in known:
                raise InputError(f"{cls.command} has no option {flag_of(name)}: see its --help")
            try:
                ready[name] = _read(value, *known[name])
            except InputError as error:
                raise InputError(f"argument {flag_of(name)}: {error}") from None
        return cls(**ready)

    def input_paths(self) -> list[Path]:
        values = (getattr(self, name) for name, (_, how) in self.options().items() if how.is_input)
        groups = (value if isinstance(value, tuple) else [value] for value in values)
        return [path for group in groups for path in group if isinstance(path, Path)]

    def command_line(self) -> str:
        """That repeats the job. Defaults are spelled out, since a later release may have others."""
        words = ["leanbeat", self.command]
        for name, (_, how) in self.options().items():
            value = getattr(self, name)
            if value is True:
                words.append(flag_of(name))
            elif how.repeats:
                for item in value:
                    text = item if isinstance(item, str) else "{}={}".format(*item).lower()
                    words += [flag_of(name), text]
            elif isinstance(value, str | int | float | Path | tuple):
                if value is not False and value != ():
                    words += [flag_of(name), _text(value) + how.unit]
            elif value is not None:  # an object that was given from Python
                words += [flag_of(name), f"<{type(value).__name__}>"]
        return shlex.join(words)
