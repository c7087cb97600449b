"""Finding SoapySDR's official binding, which is a system package, from a virtual environment."""

import importlib
import importlib.machinery
import sys
import sysconfig
import threading
from pathlib import Path
from typing import Any

from sdrwsn._errors import InputError

RX, TX = 1, 0
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

_VERSION = f"python{sysconfig.get_python_version()}"
_FOLDERS = [
    Path(prefix, "lib", version, packages)
    for prefix in ("/usr/local", "/usr", "/opt/homebrew", sys.base_prefix)
    for version in (_VERSION, "python3")
    for packages in ("dist-packages", "site-packages")
]
_importing = threading.Lock()


def load_binding() -> Any:
    with _importing:
        try:
            return importlib.import_module("SoapySDR")
        except ImportError:
            return _load_from_system()


def _load_from_system() -> Any:
    builds = [path for folder in _FOLDERS for path in folder.glob("_SoapySDR*.so")]
    names = {f"_SoapySDR{suffix}" for suffix in importlib.machinery.EXTENSION_SUFFIXES}
    for build in (path for path in builds if path.name in names):
        # Last, and only for now: the system's other packages must not hide the environment's.
        sys.path.append(str(build.parent))
        try:
            return importlib.import_module("SoapySDR")
        except ImportError as error:
            raise InputError(
                f"SoapySDR's binding in {build.parent} fails to load: {error}"
            ) from None
        finally:
            sys.path.remove(str(build.parent))
    if builds:
        raise InputError(
            f"SoapySDR's binding {builds[0]} was built for another Python than this {_VERSION}; "
            "make the environment with the system's: /usr/bin/python3 -m venv"
        )
    raise InputError(
        "a radio.device needs SoapySDR's Python binding: sudo apt-get install python3-soapysdr"
    )
