"""Raw and WAV files."""

import os
import struct
import wave
from pathlib import PurePath

import numpy as np
import pytest
from scipy.io import wavfile

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.iq.names import read_name
from sdrwsn.iq.reader import open_iq

pytestmark = pytest.mark.filterwarnings("error::sdrwsn._errors.InputWarning")

PCM = struct.pack("<6h", 16384, -32768, 0, 8192, -16384, 4096)
PCM_SAMPLES = [[0.5 - 1j], [0.25j], [-0.5 + 0.125j]]


def chunk(name, body, size=None):
    return (
        name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)
    )


STEREO_16 = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 48000, 192000, 4, 16))


def riff(tmp_path, *chunks, name="take.wav", magic=b"RIFF"):
    (tmp_path / name).write_bytes(chunk(magic, b"WAVE" + b"".join(chunks)))
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("g001_433.92M_250k.cu8", ("cu8", 250e3, 433.92e6)),
        ("868M_1024k/g001.data", ("cu8", None, None)),
        ("gqrx_20240101_120000_145800000_1800000_fc.raw", ("cf32_le", 1.8e6, 145.8e6)),
        ("HackRF-20240101_120000-433_92MHz-2_5MSps-2MHz.complex16s", ("ci8", 2.5e6, 433.92e6)),
        ("tone_2.4GHz_10Msps.CS16", ("ci16_le", 10e6, 2.4e9)),
        ("HDSDR_20240101_120000Z_7100kHz_RF.wav", (None, None, 7.1e6)),
        ("SDRSharp_20240101_120000Z_97300000Hz_IQ.wav", (None, None, 97.3e6)),
        ("100M_2M_40m.cfile", ("cf32_le", None, None)),
        ("mk2_433,92M_0k.bin", (None, None, None)),
    ],
)
def test_names(name, expected):
    hints = read_name(PurePath(name))
    assert (hints.datatype and hints.datatype.name, *hints[1:]) == expected


def test_options_win_over_a_raw_files_name(tmp_path):
    path = tmp_path / "g001_433.92M_250k.cu8"
    path.write_bytes(bytes([0, 128, 255, 192]))
    assert open_iq(path).read().tolist() == [[-1], [127 / 128 + 0.5j]]
    file = open_iq(path, datatype="cs8", sample_rate=5, channels=2)
    assert (file.sample_rate, file.frequency, file.metadata) == (5, 433.92e6, {})
    assert file.read().tolist() == [[-1j, -1 / 128 - 0.5j]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.cf32", b"", "empty"),
        ("x.cf32", b"abc", "empty"),
        ("x.bin", PCM, "--format"),
        ("x.sigmf-data", PCM, "x.sigmf-meta is missing"),
        ("x.wav", PCM, "no WAV header"),
        ("x.wav", b"RIFF\0\0\0\0WAVEfmt ", "cut off"),
        ("x.sigmf", PCM, "not a SigMF archive"),
        ("x.cu8.gz", PCM, "unpack"),
        ("x.cu8", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
)
def test_unusable_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_iq(tmp_path / name)


def test_a_device_is_refused():
    with pytest.raises(InputError, match="regular file"):
        open_iq(os.devnull, datatype="cu8")


@pytest.mark.parametrize(
    ("dtype", "values"),
    [("u1", [192, 0]), ("i2", [2**14, -(2**15)]), ("i4", [2**30, -(2**31)]), ("f4", [0.5, -1])],
)
def test_wav_written_by_scipy(tmp_path, dtype, values):
    wavfile.write(tmp_path / "iq.wav", 8000, np.array([values], dtype))
    wavfile.write(tmp_path / "mono.wav", 8000, np.array(values, dtype))
    assert open_iq(tmp_path / "iq.wav").read().tolist() == [[0.5 - 1j]]
    assert open_iq(tmp_path / "mono.wav").read().tolist() == [[0.5], [-1]]


def test_24_bit_wav(tmp_path):
    with wave.open(str(tmp_path / "deep.wav"), "wb") as output:
        output.setparams((2, 3, 8000, 0, "NONE", ""))
        output.writeframes(b"\xff\xff\xff\x00\x00\x40")
    assert open_iq(tmp_path / "deep.wav").read().tolist() == [[-(2**-23) + 0.5j]]


def test_extensible_wav_among_other_chunks(tmp_path):
    fmt = struct.pack("<HHIIHHHHIH14x", 0xFFFE, 2, 48000, 192000, 4, 16, 22, 16, 3, 1)
    chunks = chunk(b"odd ", b"x"), chunk(b"fmt ", fmt), chunk(b"data", PCM), chunk(b"id3 ", PCM)
    assert open_iq(riff(tmp_path, *chunks)).read().tolist() == PCM_SAMPLES


@pytest.mark.parametrize(
    ("auxi", "frequency"),
    [
        (bytes(32) + struct.pack("<I", 14_200_000) + bytes(128), 14.2e6),
        ('<?xml version="1.0"?><Definition RadioCenterFreq="5000"/>'.encode("utf-16"), 5e3),
        (b'<?xml version="1.0"?><Nothing about="the frequency"/>', 7.1e6),
    ],
    ids=["binary", "xml", "name"],
)
def test_auxi_frequency_wins_over_the_name(tmp_path, auxi, frequency):
    path = riff(tmp_path, STEREO_16, chunk(b"auxi", auxi), chunk(b"data", PCM), name="7100kHz.wav")
    assert open_iq(path).frequency == frequency


def test_kiwisdr_data_chunks_are_joined(tmp_path):
    block = chunk(b"kiwi", bytes(10)) + chunk(b"data", PCM)
    assert open_iq(riff(tmp_path, STEREO_16, block * 4)).read().tolist() == PCM_SAMPLES * 4


def test_rf64(tmp_path):
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, len(PCM), 3, 0))
    data = chunk(b"data", PCM, 0xFFFFFFFF)
    path = riff(tmp_path, sizes, STEREO_16, data, chunk(b"LIST", PCM), magic=b"RF64")
    assert open_iq(path).read().tolist() == PCM_SAMPLES


@pytest.mark.parametrize("declared_bytes", [0, 4000, 0xFFFFFFFF])
def test_wav_with_a_wrong_length(tmp_path, declared_bytes):
    with pytest.warns(InputWarning, match="12"):
        file = open_iq(riff(tmp_path, STEREO_16, chunk(b"data", PCM, declared_bytes)))
    assert file.read().tolist() == PCM_SAMPLES


def test_wav_length_that_wrapped_at_4_gib(tmp_path):
    path = riff(tmp_path, STEREO_16, chunk(b"data", PCM))
    os.truncate(path, path.stat().st_size + 2**32)
    with pytest.warns(InputWarning, match="header gives 12 bytes"):
        assert open_iq(path).samples == 2**30 + 3
