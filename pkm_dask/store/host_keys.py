"""Checking an SFTP server's key against the user's known hosts, which fsspec does not do."""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import paramiko

from pkm_dask.errors import InputError

_OWN_FILE, _SYSTEM_FILE = "~/.ssh/known_hosts", "/etc/ssh/ssh_known_hosts"
_ENTRY = re.compile(r"^[ \t]*(?:(@\S+)[ \t]+)?([^#\s]\S*)[ \t]+(\S+)[ \t]+(\S+)", re.MULTILINE)
_USUAL_PORT = 22


class _Entry(NamedTuple):
    file: str
    marker: str
    key_type: str
    key: str


def _entries_for(name: str) -> Iterator[_Entry]:
    """paramiko's own reader knows no patterns or markers, and one odd line can make it give up the file."""
    for file in (os.path.expanduser(_OWN_FILE), _SYSTEM_FILE):
        with suppress(OSError):
            for marker, hosts, key_type, key in _ENTRY.findall(Path(file).read_text("utf-8", "replace")):
                if _is_among(name, hosts):
                    yield _Entry(file, marker, key_type, key)


def _is_among(name: str, hosts: str) -> bool:
    if hosts.startswith("|1|"):
        with suppress(ValueError, AssertionError):
            return paramiko.HostKeys.hash_host(name, hosts) == hosts
    matching = [
        pattern
        for pattern in hosts.lower().split(",")
        if re.fullmatch(re.escape(pattern.removeprefix("!")).replace(r"\*", ".*").replace(r"\?", "."), name)
    ]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)


@dataclass(frozen=True)
class KnownHost:
    """paramiko's ``transport_factory`` for one server. fsspec keeps a connection under its repr."""

    host: str
    port: int | None

    @property
    def name(self) -> str:
        return self.host if self.port in (None, _USUAL_PORT) else f"[{self.host}]:{self.port}"

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return _CheckingTransport(self, *arguments, **options)

    def refusal(self, key: Any, entries: list[_Entry]) -> InputError | None:
        markers = {entry.marker for entry in entries if entry.key == key.get_base64()}
        if "@revoked" in markers:
            return InputError(
                f"The host key of {self.name} is marked as revoked in the known hosts. Ask the server's "
                "owner for a new one."
            )
        if "" in markers:
            return None
        file = os.path.expanduser(_OWN_FILE)
        steps = (
            [] if os.path.isdir(folder := os.path.dirname(file)) else [shlex.join(["mkdir", "-p", folder])]
        )
        if any(entry.file == file and not entry.marker for entry in entries):
            steps.append(shlex.join(["ssh-keygen", "-f", file, "-R", self.name]))
        scan = shlex.join(["ssh-keyscan", "-p", str(self.port or _USUAL_PORT), self.host])
        steps.append(f"{scan} >> {shlex.quote(file)}")
        fault = (
            "has changed from the one in the known hosts, so another machine may be posing as it"
            if any(not entry.marker for entry in entries)
            else "is not in the known hosts"
        )
        return InputError(
            f"The host key of {self.name} {fault}. If the server's owner confirms {key.fingerprint}, run "
            f"`{' && '.join(steps)}`."
        )


class _CheckingTransport(paramiko.Transport):
    def __init__(self, server: KnownHost, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._known_host, self._entries = server, list(_entries_for(server.name))
        # A server has a key of each type, and shows the first that is asked for.
        known, security = (
            {each.key_type for each in self._entries if not each.marker},
            self.get_security_options(),
        )
        security.key_types = sorted(
            security.key_types, key=lambda name: re.sub("^rsa-sha2.*", "ssh-rsa", name) not in known
        )

    def start_client(self, *arguments: Any, **options: Any) -> None:
        """This comes before the login, so a server that is refused sees no password."""
        super().start_client(*arguments, **options)
        if refusal := self._known_host.refusal(self.get_remote_server_key(), self._entries):
            self.close()
            raise refusal
