"""Archives, folders and collections."""

import hashlib
import json
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.iq import archives
from sdrwsn.iq.reader import open_iq

SUFFIXES = [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"]


def pack(archive, files):
    """`files` maps member names to paths."""
    if archive.suffix == ".zip":
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
            for name, path in files.items():
                packed.writestr(name, path.read_bytes())
    else:
        with tarfile.open(archive, "w:" + archive.suffix[1:].replace("sigmf", "")) as packed:
            for name, path in files.items():
                packed.add(path, name)
    return archive


def members(meta, folder=""):
    return {folder + path.name: path for path in (meta, meta.with_suffix(".sigmf-data"))}


def make_collection(tmp_path, *metas, as_pairs=False):
    streams = [{"name": m.stem, "hash": hashlib.sha512(m.read_bytes()).hexdigest()} for m in metas]
    if as_pairs:
        streams = [list(stream.values()) for stream in streams]
    path = tmp_path / "array.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}}))
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_archives_of_the_sigmf_package(tmp_path, make_pair, ramp, suffix):
    sigmf.fromfile(make_pair(ramp)).tofile(tmp_path / f"packed{suffix}")
    with open_iq(tmp_path / f"packed{suffix}") as file:
        file.verify()
        np.testing.assert_array_equal(file.read(start=60), ramp[60:])
        np.testing.assert_array_equal(file.read(), ramp)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_several_recordings_are_paired_by_path(tmp_path, make_pair, ramp, suffix):
    files = members(make_pair(ramp, "a"), "./x/") | members(make_pair(-ramp, "b", sample_rate=7))
    path = pack(tmp_path / f"two{suffix}", files | {"._b.sigmf-meta": files["b.sigmf-data"]})
    with pytest.raises(InputError, match=r"--recording.*: b, x/a$"):
        open_iq(path)
    np.testing.assert_array_equal(open_iq(path, recording="a").read(), ramp)
    np.testing.assert_array_equal(open_iq(path, recording="b").read(), -ramp)
    assert open_iq(path, recording="b").sample_rate == 7


@pytest.mark.parametrize("suffix", SUFFIXES[:3])
def test_a_cut_off_archive_gives_its_whole_samples(tmp_path, make_pair, suffix):
    samples = np.random.default_rng(3).normal(size=(20_000, 2)).astype("f4").view("c8")
    path = pack(tmp_path / f"cut{suffix}", members(make_pair(samples)))
    path.write_bytes(path.read_bytes()[:100_003])
    with pytest.warns(InputWarning, match="cut off"):
        file = open_iq(path)
    assert 10_000 < file.samples < 15_000
    np.testing.assert_array_equal(file.read(), samples[: file.samples])


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_damage_inside_compressed_data_is_noticed(tmp_path, make_pair, suffix):
    data = np.random.default_rng(4).bytes(80_000)
    path = pack(tmp_path / f"bad{suffix}", members(make_pair(data)))
    damaged = bytearray(path.read_bytes())
    damaged[40_000] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        open_iq(path).read()


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.zip"])
def test_members_outside_or_too_many_are_refused(tmp_path, make_pair, ramp, suffix, monkeypatch):
    meta = make_pair(ramp)
    with pytest.raises(InputError, match="outside the archive"):
        open_iq(pack(tmp_path / f"up{suffix}", members(meta, "../")))
    monkeypatch.setattr(archives, "MAX_MEMBERS", 3)
    with pytest.raises(InputError, match="more than 3 members"):
        open_iq(pack(tmp_path / f"many{suffix}", members(meta) | members(meta, "again/")))


def test_a_link_in_an_archive_is_not_followed(tmp_path, make_pair, ramp):
    files = members(make_pair(ramp))
    (tmp_path / "link").symlink_to(files["take.sigmf-data"])
    with pytest.raises(InputError, match="is missing"):
        open_iq(pack(tmp_path / "linked.sigmf", files | {"take.sigmf-data": tmp_path / "link"}))


@pytest.mark.parametrize("as_pairs", [False, True])
def test_streams_become_channels_in_their_listed_order(tmp_path, make_pair, ramp, as_pairs):
    first, second = (
        make_pair(ramp, "z"),
        make_pair(ramp * [2, 3], "a", datatype="cf64_le", num_channels=2),
    )
    collection = make_collection(tmp_path, first, second, as_pairs=as_pairs)
    files = {collection.name: collection} | members(first, "z/") | members(second, "a/")
    for path in (collection, tmp_path, pack(tmp_path / "all.sigmf.gz", files)):
        with open_iq(path) as file:
            file.verify()
            np.testing.assert_array_equal(np.concatenate(list(file.chunks(30))), ramp * [1, 2, 3])
    assert open_iq(collection, recording="a").channels == 2
    first.write_text(first.read_text() + "\n")
    with pytest.raises(InputError, match=r"z\.sigmf-meta: sha512 mismatch"):
        open_iq(collection).verify()


def test_streams_that_do_not_line_up(tmp_path, make_pair, ramp):
    first = make_pair(ramp, "a")
    with pytest.warns(InputWarning, match="differ in length"):
        assert open_iq(make_collection(tmp_path, first, make_pair(ramp[:60], "b"))).samples == 60
    with pytest.warns(InputWarning, match="differ in start"):
        open_iq(make_collection(tmp_path, first, make_pair(ramp, "b", offset=5)))
    with pytest.raises(InputError, match="differ in sample rate"):
        open_iq(make_collection(tmp_path, first, make_pair(ramp, "b", sample_rate=5)))


def test_a_stream_outside_the_folder_is_refused(tmp_path, make_pair, ramp):
    text = make_collection(tmp_path, make_pair(ramp, "a")).read_text()
    path = tmp_path / "inner" / "array.sigmf-collection"
    path.parent.mkdir()
    path.write_text(text.replace('"a"', '"../a"'))
    with pytest.raises(InputError, match="in this folder"):
        open_iq(path)
