"""CURVE keys: a folder with NAME.public for every peer allowed, and NAME.secret for those here."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from sdrwsn._errors import InputError

_KEY_CHARACTERS = 40


@dataclass(frozen=True)
class Keys:
    folder: Path

    def create(self, names: Iterable[str]) -> None:
        """Make a pair for each of `names` that has none. Only the owner can read the secrets."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            if not (self.folder / f"{name}.secret").exists():
                public, secret = zmq.curve_keypair()
                (self.folder / f"{name}.public").write_bytes(public)
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                with os.fdopen(os.open(self.folder / f"{name}.secret", flags, 0o600), "wb") as file:
                    file.write(secret)

    def public(self, name: str) -> bytes:
        return self._read(f"{name}.public")

    def secret(self, name: str) -> bytes:
        return self._read(f"{name}.secret")

    def owners(self) -> dict[bytes, list[str]]:
        """Each public key in the folder, with the names that it is filed under."""
        found: dict[bytes, list[str]] = {}
        for path in sorted(self.folder.glob("*.public")):
            with suppress(InputError):  # It may be no file of ours.
                found.setdefault(self.public(path.stem), []).append(path.stem)
        return found

    def _read(self, file_name: str) -> bytes:
        path = self.folder / file_name
        try:
            key = path.read_bytes().strip()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; make keys with sdrwsn keys") from None
        if len(key) != _KEY_CHARACTERS or not set(key) <= set(z85.Z85CHARS):
            raise InputError(f"{path} does not hold a CURVE key; make keys with sdrwsn keys")
        return key
