"""Putting this code on a host, apart from its dependencies, which are large and seldom change.

Each version of the code has a small environment of its own, so that nothing changes under a
running part. It sees the dependencies through a .pth file.
"""

from collections.abc import Callable
from typing import NamedTuple

from sdrwsn.testbed.inventory import HostKeys
from sdrwsn.testbed.plan import digest
from sdrwsn.testbed.sites import Site
from sdrwsn.testbed.wheel import WHEEL_NAME, requirements

# Each is given the root, the deployment's folder, and the folders of dependencies and code.
# `note` leaves a file as it was if the disk is full.
_START = """set -e
mkdir -p -- "$1/deployments/$2"; cd -- "$1"
folder=deployments/$2 base=dependencies/$3 env=environments/$4; shift 4
note() { [ "$(cat "$2" 2>/dev/null)" = "$1" ] || { printf '%s' "$1" >"$2~" && mv "$2~" "$2"; }; }
"""
# An upgrade of the host's Python leaves an environment that has lost its packages.
_SURVEY = """works() { [ -e "$1/ready" ] && "$1/bin/python" -c 'import pip' 2>/dev/null; }
note "$base" "$folder/dependencies"
if ! works "$base"; then echo; echo nothing
elif ! works "$env"; then echo; echo dependencies
else note "$env" "$folder/environment"; echo; echo everything; fi
"""
_DEPENDENCIES = """python=$1 site=$2; shift 2
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 10) and "needs Python 3.10 or later")'
"$python" -m venv --clear "$base" >&2
cat >"$base/requirements.txt"
[ -z "$site" ] || for lib in "$base"/lib/python*/site-packages; do
    printf '%s\\n' "$site" >"$lib/site-packages.pth"; done
"$base/bin/python" -m pip install --quiet "$@" -r "$base/requirements.txt" >&2
touch "$base/ready"
"""
_CODE = """python=$1 site=$2 wheel=$3
"$python" -m venv --clear --without-pip "$env" >&2
printf '%s' "$base" >"$env/dependencies"
cat >"$env/$wheel"
for lib in "$env"/lib/python*/site-packages; do
    printf '%s\\n' "$PWD/$base${lib#"$env"}" "$site" >"$lib/dependencies.pth"; done
"$env/bin/python" -m pip install --quiet --no-index --ignore-installed --no-deps "$env/$wheel" >&2
touch "$env/ready"
note "$env" "$folder/environment"
"""


class Installed(NamedTuple):
    version: str
    is_new: bool


def install(site: Site, keys: HostKeys, wheel: bytes, say: Callable[[str], None]) -> Installed:
    """Sends and installs only what the host lacks."""
    needed, packages = "\n".join(requirements()).encode(), keys.site_packages or ""
    base = digest(needed + repr([site.host, keys.python, packages]).encode())
    version = digest(wheel + base.encode())

    def run(script: str, arguments: list[str], given: bytes) -> bytes:
        return site.run(_START + script, [base, version, *arguments], given)

    has = run(_SURVEY, [], b"").split()[-1]  # A login script may print things too.
    if has == b"nothing":
        say("installing the dependencies")
        run(_DEPENDENCIES, [keys.python, packages, *keys.pip_options], needed)
    if has != b"everything":
        say("installing sdrwsn")
        run(_CODE, [keys.python, packages, WHEEL_NAME], wheel)
    return Installed(version, has != b"everything")
