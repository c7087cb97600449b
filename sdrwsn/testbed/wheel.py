"""A wheel of the very code that is running, whether it came from a checkout or a package."""

import base64
import hashlib
import io
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from sdrwsn._data import DATA_FOLDERS, data_folder
from sdrwsn._version import __version__

WHEEL_NAME = f"sdrwsn-{__version__}-py3-none-any.whl"
_PACKAGE = Path(__file__).parent.parent


def build_wheel() -> bytes:
    """The same code always gives the same bytes, so their hash can name the version."""
    info = f"sdrwsn-{__version__}.dist-info"
    requires = "".join(f"Requires-Dist: {line}\n" for line in metadata.requires("sdrwsn") or ())
    files = dict(_package_files()) | {
        f"{info}/METADATA": (
            f"Metadata-Version: 2.1\nName: sdrwsn\nVersion: {__version__}\n"
            f"Requires-Python: >=3.10\n{requires}"
        ).encode(),
        f"{info}/WHEEL": b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": b"[console_scripts]\nsdrwsn = sdrwsn.__main__:main\n",
    }
    record = [
        f"{name},sha256={_digest(content)},{len(content)}\n" for name, content in files.items()
    ]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def requirements() -> list[str]:
    """What it needs to run, as lines for pip."""
    return [line for line in metadata.requires("sdrwsn") or () if "extra ==" not in line]


def _package_files() -> Iterator[tuple[str, bytes]]:
    folders = {"sdrwsn": _PACKAGE} | {
        f"sdrwsn/{Path(f).name}": data_folder(f) for f in DATA_FOLDERS
    }
    for prefix, folder in folders.items():
        for path in sorted(folder.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                yield f"{prefix}/{path.relative_to(folder).as_posix()}", path.read_bytes()


def _digest(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
