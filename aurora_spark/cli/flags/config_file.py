"""`--config`: the flags in a TOML file. Flags on the command line win."""

from __future__ import annotations

import tomllib
from argparse import Namespace
from difflib import get_close_matches
from typing import Any

from aurora_spark.cli.flags.flag import Flag, Sections
from aurora_spark.engines import side_files
from aurora_spark.errors import AuroraError, SettingsError
from aurora_spark.input.encoding import encoding_of

# A flag on the command line also displaces the file's choice of its alternative.
ALTERNATIVES = [
    {"input", "input_table"},
    *({one, several} for one in ("input", "input_table") for several in ("events", "events_table")),
    {"output", "output_schema"},
    {"truth_input", "truth_table"},
    {"before_input", "before_table"},
    {"assignments", "assignments_table"},
    {"attributes", "attributes_table"},
    {"experiments", "experiments_table"},
    {"bucket", "user"},
    {"metrics", "value"},
]


def _convert(flag: Flag, key: str, value: Any) -> Any:
    def scalar(item: Any) -> Any:
        if isinstance(item, list | dict):
            raise SettingsError(f"In the config file, {key} takes a single value, not {item!r}.")
        try:
            text = str(item).lower() if isinstance(item, bool) else str(item)
            converted = flag.parse(text)
        except ValueError:
            raise SettingsError(f"In the config file, {key} cannot be {item!r}.") from None
        if flag.choices and converted not in flag.choices:
            raise SettingsError(f"In the config file, {key} must be one of {', '.join(flag.choices)}.")
        return converted

    if flag.is_switch:
        if not isinstance(value, bool):
            raise SettingsError(f"In the config file, {key} must be true or false, not {value!r}.")
        return value
    if not flag.repeatable:
        return scalar(value)
    if isinstance(value, dict):
        # Shares may be nested by group and by date, and the settings check them.
        return value if flag.dest == "shares" else {name: scalar(item) for name, item in value.items()}
    return [scalar(item) for item in (value if isinstance(value, list) else [value])]


def apply_config(sections: Sections, args: Namespace) -> None:
    """Fill in the flags that `args` lacks from the file that it names."""
    try:
        content = side_files.read_bytes(args.config)
        settings = tomllib.loads(content.decode(encoding_of(content)))
    except AuroraError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise SettingsError(f"The config file {args.config!r} cannot be read as UTF-8 TOML: {error}") from None
    flags = {
        name.lstrip("-").replace("-", "_"): flag
        for section in sections.values()
        for flag in section
        if flag.dest != "config"
        for name in (flag.name, flag.dest)
    }
    given = {name for name, value in vars(args).items() if value is not None}
    given = given.union(*(pair for pair in ALTERNATIVES if pair & given))
    keys: dict[str, str] = {}
    for key, value in settings.items():
        if (flag := flags.get(key.replace("-", "_"))) is None:
            hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(key, flags, 1))
            raise SettingsError(f"The config file has an unknown setting {key!r}.{hint}")
        if keys.setdefault(flag.dest, key) != key:
            raise SettingsError(f"The config file gives {flag.name} twice, as {keys[flag.dest]} and {key}. Keep one.")
        if flag.dest not in given:
            setattr(args, flag.dest, _convert(flag, key, value))
