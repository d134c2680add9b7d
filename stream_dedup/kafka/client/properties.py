"""A client.properties file, in librdkafka's spelling or Java's. No message here shows a value."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path

import javaproperties

from stream_dedup.errors import SettingsError

# Strict about names, since they are shown: a stray line may be part of a secret.
_SETTING = re.compile(r"([a-z][\w-]*(\.[\w-]+)+|acks|debug|retries|partitioner|log_level)[=:\s]")
# Only librdkafka has these, and to librdkafka a backslash is an ordinary character.
_VERBATIM = ("sasl.username", "sasl.password", "sasl.oauthbearer.client.secret")


class Properties:
    """A file's settings. Reading one removes it, so those that are left are the unused ones."""

    def __init__(self, path: Path | None) -> None:
        self._place = str(path)
        self._values = self._parse(path.read_bytes()) if path else {}

    def take(self, *spellings: str) -> str | None:
        values = [self._values.pop(name) for name in spellings if name in self._values]
        return values[0] if values else None

    def take_choice(self, choices: Collection[str], default: str, *spellings: str) -> str:
        value = (self.take(*spellings) or default).casefold()
        for choice in choices:
            if value == choice.casefold():
                return choice
        raise self.error(f"cannot honour {spellings[0]}: it must be {' or '.join(choices)}")

    def take_switch(self, name: str, *, default: bool) -> bool:
        return self.take_choice(["true", "false"], str(default), name) == "true"

    def take_milliseconds(self, name: str, default: int) -> int:
        value = self.take(name) or str(default)
        if not re.fullmatch("[1-9][0-9]{0,8}", value):
            raise self.error(f"{name} must be a positive number of milliseconds")
        return int(value)

    def left(self) -> list[str]:
        return sorted(self._values)

    def error(self, problem: str) -> SettingsError:
        return SettingsError(f"{self._place}: {problem}")

    def take_all(self, *prefixes: str) -> dict[str, str]:
        return {name: self._values.pop(name) for name in self.left() if name.startswith(prefixes)}

    def part(self, values: dict[str, str], purpose: str) -> "Properties":
        """Settings from this file that are for another service than the brokers."""
        part = Properties(None)
        part._place, part._values = f"{self._place}, {purpose}", values
        return part

    def refuse_left(self, *prefixes: str) -> None:
        if left := [name for name in self.left() if name.startswith(prefixes or "")]:
            raise self.error(f"cannot honour {', '.join(left)}")

    def _parse(self, content: bytes) -> dict[str, str]:
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            content = content.decode("utf-16", "replace").encode()
        text = "\n".join(map(_in_javas_spelling, content.splitlines()))
        values, number = {}, 1
        try:
            for item in javaproperties.parse(text):
                if isinstance(item, javaproperties.KeyValue):
                    if not _SETTING.match(item.source.rstrip()):
                        raise self.error(f"line {number} is not of the form name=value")
                    values[item.key] = item.value
                number += item.source.count("\n")
        except javaproperties.InvalidUEscapeError:  # its message quotes the value
            raise self.error(f"line {number} has a backslash before a u; double it") from None
        return values


def _in_javas_spelling(content: bytes) -> str:
    """Decodes one line, so that a stray byte in a comment cannot change a password's encoding."""
    try:
        line = content.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        line = content.decode("latin-1").strip()  # Java's own default
    return line.replace("\\", "\\\\") if line.startswith(_VERBATIM) else line
