"""The transmitters' energy in a capture. They report it only after the receiver has finished."""

import shutil
from contextlib import suppress
from pathlib import Path

import msgspec

from sdrwsn.nodes.energy import Spending

SPENDING_KEY = "sdrwsn:spending"
_OPENING = b'{\n  "global": {\n'


def note_spending(meta_path: Path, spending: Spending) -> None:
    """The file is copied, not parsed, as it may be huge. On a full disk it stays as it was."""
    draft = meta_path.with_name(f".{meta_path.name}.part")
    line = b'    "%b": %b,\n' % (SPENDING_KEY.encode(), msgspec.json.encode(spending))
    try:
        with suppress(OSError), meta_path.open("rb") as old:
            if old.read(len(_OPENING)) == _OPENING:
                with draft.open("wb") as new:
                    new.write(_OPENING + line)
                    shutil.copyfileobj(old, new)
                draft.replace(meta_path)
    finally:
        draft.unlink(missing_ok=True)
