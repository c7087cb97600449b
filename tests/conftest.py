import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings
from support import ROOT, need_system_package

MODULE_FOLDER = ROOT / "hardware" / "build"
# Only our module may load: other SoapySDR drivers search the network.
os.environ["SOAPY_SDR_ROOT"] = str(MODULE_FOLDER / "no-system-modules")
os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(MODULE_FOLDER)

# The matrices are tiny; BLAS threads would only fight the other test worker for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests are of the compiled kernels, and leave no compiler behind.
os.environ["SDRWSN_WAIT_FOR_KERNELS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)  # After the markers have left tests out.
def pytest_collection_modifyitems(items):
    """Gives the second worker, which starts half way, other work while the receiver compiles."""
    folders = ["iq", "stream", "theory", "estimation", "radio", "testbed"]
    light = [item for name in folders for item in items if item.path.parent.name == name]
    rest = [item for item in items if item.path.parent.name not in folders]
    items[:] = rest[: len(items) // 2] + light + rest[len(items) // 2 :]


@pytest.fixture(scope="session")
def virtual_radio():
    """The SoapySDR binding, with driver=sdrwsn built."""
    from sdrwsn import InputError
    from sdrwsn.radio.soapy.binding import load_binding

    need_system_package(shutil.which("g++") and shutil.which("make"), "g++ make")
    need_system_package(Path("/usr/include/SoapySDR").exists(), "libsoapysdr-dev")
    need_system_package(Path("/usr/include/zmq.h").exists(), "libzmq3-dev")
    with (ROOT / "hardware" / "Makefile").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Against the other test worker.
        subprocess.run(["make", "-s", "-C", ROOT / "hardware"], check=True)
    try:
        return load_binding()
    except InputError:
        return need_system_package(False, "python3-soapysdr")
