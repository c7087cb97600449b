"""Pickling and copying open recordings, of every kind."""

import copy
import hashlib
import json
import pickle
import re
import shutil
import subprocess
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from sdrwsn import InputError, InputWarning, IqFileSource, open_iq
from sdrwsn.iq import sigmf_json

ARCHIVES = {"take.tar": "tar", "take.tar.gz": "gztar", "take.tar.xz": "xztar", "take.zip": "zip"}
KINDS = {
    "pair/take.sigmf-meta": {},
    "pair": {"recording": "other"},
    "pair/both.sigmf-collection": {},
    **{name: {"recording": "take"} for name in ARCHIVES},
    "take.wav": {},
    "take.npy": {},
    "take.mat": {},
    "take.csv.gz": {},
    "take.bin": {"datatype": "cs16", "sample_rate": 5e3, "frequency": 7e6, "channels": 2},
}
COPIERS = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.fixture(autouse=True)
def recordings(tmp_path, make_pair, ramp, monkeypatch):
    """One of each kind, in the current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sigmf_json, "MAX_DECODED_CHARACTERS", 4000)
    captures = [{"sample_start": 0, "global_index": 0}, {"sample_start": 40, "global_index": 90}]
    annotations = [{"sample_start": n, "label": "x" * 50} for n in range(99)]
    make_pair(ramp, "pair/take", captures, annotations)
    make_pair(-ramp, "pair/other", captures)
    for kind in ARCHIVES.values():
        shutil.make_archive("take", kind, "pair")
    streams = [
        {
            "name": name,
            "hash": hashlib.sha512(Path(f"pair/{name}.sigmf-meta").read_bytes()).hexdigest(),
        }
        for name in ("take", "other")
    ]
    collection = {"collection": {"core:version": "1.2.0", "core:streams": streams}}
    Path("pair/both.sigmf-collection").write_text(json.dumps(collection))
    levels = np.arange(400, dtype="<i2").tobytes()
    with wave.open("take.wav", "wb") as file:
        file.setparams((2, 2, 8000, 0, "NONE", ""))
        file.writeframes(levels)
    np.save("take.npy", ramp)
    savemat("take.mat", {"rx": ramp}, do_compression=True)
    np.savetxt("take.csv.gz", ramp.view("f4"))
    Path("take.bin").write_bytes(levels)
    Path("elsewhere").mkdir()


def contents(file):
    file.verify()
    metadata = file.metadata | {"annotations": list(file.metadata.get("annotations", ()))}
    return repr(file), file.frequency, file.segments, metadata, file.read().tolist()


@pytest.mark.parametrize("name", KINDS)
def test_a_copy_reads_the_same_from_another_folder_and_outlives_the_original(name, monkeypatch):
    with open_iq(name, **KINDS[name]) as file:
        expected = contents(file)
        monkeypatch.chdir("elsewhere")
        copies = [copier(file) for copier in COPIERS]
    for other in copies:
        with other:
            assert contents(other) == expected


def test_packed_annotations_stay_packed():
    with open_iq("pair/take") as file:
        packed = [copier(file).metadata["annotations"] for copier in COPIERS]
    assert [(isinstance(each, list), len(each)) for each in packed] == [(False, 99)] * 3


def test_files_and_sources_cross_to_another_process():
    def chunks(source):
        return [(chunk.time, chunk.gap, chunk.data.tolist()) for chunk in source]

    files = [open_iq(name, **options) for name, options in KINDS.items()]
    sources = [*map(IqFileSource, files), IqFileSource("pair/take")]
    code = """
import pickle, sys
files, sources = pickle.load(sys.stdin.buffer)
pickle.dump(([file.read() for file in files], list(map(list, sources))), sys.stdout.buffer)
"""
    sent = pickle.dumps((files, sources))
    answer = subprocess.check_output([sys.executable, "-c", code], input=sent, cwd="elsewhere")
    samples, streams = pickle.loads(answer)
    assert [each.tolist() for each in samples] == [file.read().tolist() for file in files]
    assert list(map(chunks, streams)) == list(map(chunks, sources))
    assert list(map(chunks, copy.deepcopy(sources))) == list(map(chunks, sources))


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("pair/both.sigmf-collection", "pair/other.sigmf-data"),
        ("take.zip", "take.zip"),
        ("take.tar.gz", "take.tar.gz"),
        ("take.bin", "take.bin"),
    ],
)
def test_a_file_that_has_gone_or_changed_size_is_named(name, stored):
    with open_iq(name, **KINDS[name]) as file:
        pickled = pickle.dumps((file, IqFileSource(file)))
    path = Path(stored).absolute()
    whole = path.read_bytes()
    for now, problem in [
        (whole * 2, "has changed"),
        (whole[:-8], "has changed"),
        (None, "No such"),
    ]:
        path.unlink()
        if now:
            path.write_bytes(now)
        other, source = pickle.loads(pickled)
        with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{problem}"):
            other.read()
        with source, pytest.raises(InputError, match=problem):
            list(source)


def test_a_cut_off_file_warns_only_when_it_is_opened(recwarn):
    Path("cut.cs16").write_bytes(bytes(range(41)))
    with open_iq("cut.cs16") as file:
        assert [contents(copier(file)) for copier in COPIERS] == [contents(file)] * 3
    assert [warning.category for warning in recwarn] == [InputWarning]


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_of_a_closed_file_is_closed(copier):
    file = open_iq("take.npy")
    file.close()
    with pytest.raises(InputError, match="has been closed"):
        copier(file).read()
