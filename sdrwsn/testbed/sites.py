"""The hosts of a deployment, and what can be asked of them knowing nothing of its flowgraph."""

import io
import json
import shutil
import tarfile
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, TypeVar

import msgspec

from sdrwsn._errors import InputError, RunError
from sdrwsn._processes import RUN_MODULE
from sdrwsn.testbed.inventory import InventoryKeys
from sdrwsn.testbed.plan import site_name, slug
from sdrwsn.testbed.ssh import Remote

T = TypeVar("T")

# A host that was never brought up has no agent, and nothing to say.
AGENT = f"""cd -- "$1/deployments/$2" 2>/dev/null && [ -e environment ] || exit 0
exec "../../$(cat environment)/bin/python" -c "{RUN_MODULE}" sdrwsn.testbed.agent "$3"
"""


class Site(msgspec.Struct, frozen=True):
    """One deployment's folder on one host."""

    host: str
    target: str
    ssh_config: str | None
    root: str
    folder: str

    @property
    def remote(self) -> Remote:
        return Remote(self.host, self.target, Path(self.ssh_config) if self.ssh_config else None)

    def run(
        self, script: str, arguments: list[str], given: bytes, output: IO[bytes] | None = None
    ) -> bytes:
        """The script's first two arguments are the root and the folder."""
        return self.remote.run(script, [self.root, self.folder, *arguments], given, output)

    def ask(self, action: str, order: object = None) -> dict[str, Any]:
        printed = self.run(AGENT, [action], json.dumps(order or {}).encode() + b"\n")
        last_line = printed.strip().rpartition(b"\n")[2]  # A login script may print things too.
        return json.loads(last_line) if last_line.startswith(b"{") else {}


class Sites:
    """An inventory's hosts. Those that `up` used are remembered, so that no edit can strand one."""

    def __init__(self, path: Path, keys: InventoryKeys, say: Callable[[str], None]) -> None:
        self._say = say
        config = keys.ssh_config and str(
            path.absolute().parent / Path(keys.ssh_config).expanduser()
        )
        if config and not Path(config).is_file():
            raise InputError(f"{path}: ssh_config: there is no file {config}")
        # SSH starts in the home folder.
        self.by_host = {
            name: Site(
                name,
                host.ssh or name,
                config,
                host.root.removeprefix("~/"),
                site_name(keys.name or path.stem, name),
            )
            for name, host in keys.hosts.items()
        }
        self.state = path.parent / ".sdrwsn" / slug(path.stem)
        """Holds the keys, the sites in use and the run in progress."""
        self.current_run = self.state / "current.json"
        self._in_use = self.state / "sites.json"

    def strays(self) -> list[Site]:
        """Sites that were brought up, but that the inventory no longer names."""
        if not self._in_use.exists():
            return []
        named = {(site.target, site.root, site.folder) for site in self.by_host.values()}
        used = msgspec.convert(json.loads(self._in_use.read_bytes()), list[Site])
        return [site for site in used if (site.target, site.root, site.folder) not in named]

    def take_up(self) -> None:
        """Stop any strays, and remember the present sites."""
        self._stop(self.strays())
        self.state.mkdir(mode=0o700, parents=True, exist_ok=True)
        (self.state / ".gitignore").write_text("*\n")
        # Python's JSON gives back any path as it was, Unicode or not.
        self._in_use.write_text(json.dumps(msgspec.to_builtins(list(self.by_host.values()))))

    def down(self) -> None:
        self.current_run.unlink(missing_ok=True)
        self._stop([*self.by_host.values(), *self.strays()])
        self._in_use.unlink(missing_ok=True)

    def logs(self, lines: int) -> tuple[dict[str, list[str]], list[str]]:
        """Each part's last lines, and the errors of hosts that did not answer."""
        answers, errors = try_all(
            self.by_host.values(), lambda site: site.ask("logs", {"lines": lines})
        )
        found = {part: log for answer in answers.values() for part, log in answer.items()}
        return found, list(errors.values())

    def fetch(self, folder: Path, overwrite: bool) -> None:
        """Each run's files from all hosts go into one folder, named for the time of its start."""
        if folder.exists() and not (folder.is_dir() and (overwrite or not any(folder.iterdir()))):
            raise InputError(f"{folder} exists; fetch into a new folder, or pass --force")
        folder.mkdir(parents=True, exist_ok=True)
        self.on_all(lambda site: fetch_from(site, folder))

    def on_all(self, work: Callable[[Site], T]) -> dict[str, T]:
        answers, errors = try_all(self.by_host.values(), work)
        if errors:
            raise RunError("\n".join(errors.values()))
        return {site.host: answer for site, answer in answers.items()}

    def _stop(self, sites: list[Site]) -> None:
        """Hosts that can be reached are stopped even if others cannot."""
        answers, errors = try_all(sites, lambda site: site.ask("down"))
        for site, answer in answers.items():
            self._say(f"{site.host}: stopped {', '.join(answer.get('stopped', ())) or 'nothing'}")
        if errors:
            warning = "what runs there may still be transmitting"
            if self.strays():
                warning += f"; if a host is gone for good, delete {self._in_use}"
            raise RunError("\n".join([*errors.values(), warning]))


def try_all(
    sites: Iterable[Site], work: Callable[[Site], T]
) -> tuple[dict[Site, T], dict[Site, str]]:
    answers, errors = {}, {}
    with ThreadPoolExecutor(max_workers=32) as pool:
        for site, future in {site: pool.submit(work, site) for site in sites}.items():
            try:
                answers[site] = future.result()
            except RunError as error:
                errors[site] = str(error)
    return answers, errors


def fetch_from(site: Site, folder: Path, remote: str = "runs") -> None:
    with tempfile.TemporaryFile(dir=folder) as file:
        site.run(AGENT, ["fetch"], json.dumps({"folder": remote}).encode() + b"\n", file)
        if not file.seek(0, io.SEEK_END):
            return
        file.seek(0)
        try:
            with tarfile.open(fileobj=file) as archive:
                _unpack(archive, folder)
        except tarfile.TarError as error:
            raise RunError(f"host {site.host}: what it sent cannot be unpacked: {error}") from None


def _unpack(archive: tarfile.TarFile, folder: Path) -> None:
    """Plain files only, and only inside `folder`, whatever the host sends."""
    for member in archive:
        target = (folder / member.name).resolve()
        if not member.isfile() or not target.is_relative_to(folder.resolve()):
            raise tarfile.TarError(f"{member.name!r} is not a plain file of a run")
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            shutil.copyfileobj(archive.extractfile(member) or io.BytesIO(), file)
