"""A flag's definition, which serves both the parser and the config file."""

from __future__ import annotations

from argparse import Action, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from aurora_spark.settings import ABOUT, DEFAULTS


class Flag(NamedTuple):
    """A flag with no `metavar` and no `choices` is a switch. A config file can fill in one with no `default`."""

    name: str
    metavar: str | None
    help: str
    parse: Callable[[str], Any] = str
    choices: Sequence[str] = ()
    repeatable: bool = False
    default: Any = None
    required: bool = False
    keyword: str | None = None  # if it is not the name with underscores
    negatable: bool = False  # whether a switch can be turned off, as in --no-sequential

    @property
    def dest(self) -> str:
        """Where the parsed arguments hold it."""
        return self.keyword or self.name.lstrip("-").replace("-", "_")

    @property
    def is_switch(self) -> bool:
        """Whether it takes no value."""
        return self.metavar is None and not self.choices


# Flags under the titles that `--help` gives them.
Sections = Mapping[str, Sequence[Flag]]


def as_flag(keyword: str) -> str:
    """A setting as the command line writes it."""
    return (ABOUT[keyword].flag if keyword in ABOUT else None) or "--" + keyword.replace("_", "-")


def of_setting(keyword: str) -> Flag:
    """The flag for a field of `Settings`."""
    about, default = ABOUT[keyword], DEFAULTS[keyword]
    text = (
        about.meaning
        + " Repeatable." * about.repeatable
        + ("" if default is None or about.metavar is None else f" Default: {default}.")
    )
    flag = Flag(as_flag(keyword), about.metavar, text, about.parse, repeatable=about.repeatable, keyword=keyword)
    return flag._replace(negatable=flag.is_switch and default is None)


def of_section(section: str) -> list[Flag]:
    """The flags for the settings that belong under a title."""
    return [of_setting(keyword) for keyword, about in ABOUT.items() if about.section == section]


def as_help(text: str) -> str:
    """Returns the text as argparse needs it, which takes a percent sign for the start of a placeholder."""
    return text.replace("%", "%%")


class _StoreOnce(Action):
    """Stores a flag's one value. A second, which argparse would put in its place, is noted in `repeated_flag`."""

    def __call__(self, parser: ArgumentParser, args: Namespace, value: Any, option_string: str | None = None) -> None:
        given = vars(args).setdefault("given_flags", set())
        if self.dest in given:
            args.repeated_flag = option_string
        given.add(self.dest)
        setattr(args, self.dest, value)


def add_flags(parser: ArgumentParser, sections: Sections) -> None:
    """Teach the parser these flags. One whose name has no dash is positional."""
    for title, flags in sections.items():
        group = parser.add_argument_group(title)
        for flag in flags:
            shown = "" if flag.default is None else f" Default: {flag.default}."
            form: dict[str, Any] = {"help": as_help(flag.help + shown), "default": flag.default}
            if flag.negatable:
                form |= {"action": BooleanOptionalAction}
            elif flag.is_switch:
                form |= {"action": "store_const", "const": True}
            else:
                form |= {"metavar": flag.metavar, "type": flag.parse, "choices": flag.choices or None}
                form |= {"action": "append" if flag.repeatable else _StoreOnce}
            if flag.name.startswith("-"):
                form |= {"dest": flag.dest, "required": flag.required}
            group.add_argument(flag.name, **form)
