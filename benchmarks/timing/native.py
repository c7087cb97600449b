"""Building the C contenders, against each liquid-dsp that is installed."""

import ctypes
import functools
import shutil
import subprocess
from importlib import metadata
from pathlib import Path

from sdrwsn._types import Array
from timing.figures import require


def pointer(array: Array) -> ctypes.c_void_p:
    assert array.flags.c_contiguous
    return ctypes.c_void_p(array.ctypes.data)


def build(source: str, library: Path, *options: str) -> ctypes.CDLL:
    require(shutil.which("cc"), "needs a C compiler: sudo apt-get install gcc")
    command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", "-o", str(library)]
    command += [str(Path(__file__).with_name(source)), *options, "-lm"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    require(done.returncode == 0, f"{source} did not compile: {' '.join(done.stderr.split())}")
    return ctypes.CDLL(str(library))


@functools.cache
def liquid_builds(scratch: Path) -> dict[str, ctypes.CDLL]:
    """liquid.c linked with Debian's library and with PyPI's; the faster is the peer."""
    require(
        Path("/usr/include/liquid/liquid.h").exists(),
        "needs Debian's liquid-dsp: sudo apt-get install libliquid-dev",
    )
    # The wheel carries the whole C library as an archive, beside its Python module.
    wheel = next(iter(metadata.distributions(name="liquid-dsp")), None)
    files = {file.name: Path(file.locate()) for file in (wheel.files or [] if wheel else [])}
    require("libliquid.a" in files, "needs PyPI's liquid-dsp: pip install liquid-dsp")
    origins = {
        "Debian": ["-lliquid"],
        "PyPI": [f"-I{files['liquid.h'].parents[1]}", str(files["libliquid.a"]), "-Wl,-Bsymbolic"],
    }
    builds = {}
    for origin, options in origins.items():
        library = build("liquid.c", scratch / f"liquid-{origin}.so", *options)
        library.version.restype = ctypes.c_char_p
        builds[f"liquid-dsp {library.version().decode()} ({origin})"] = library
    return builds
