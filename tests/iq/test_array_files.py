"""NumPy and MATLAB files, as NumPy, SciPy and h5py write them."""

import itertools
import struct
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from foreign_files import save_mat_7_3
from numpy.testing import assert_array_equal
from support import complex_normal

from sdrwsn import InputError, InputWarning, open_iq
from sdrwsn.iq import arrays

pytestmark = pytest.mark.filterwarnings("error::sdrwsn.InputWarning")

X = complex_normal(np.random.default_rng(4), 150, 3).astype(np.complex64)
ONE, REAL = X[:, :1], X.real


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


SAVERS = {
    "4": partial(scipy.io.savemat, format="4"),
    "6": scipy.io.savemat,
    "7": partial(scipy.io.savemat, do_compression=True),
    "7.3": save_mat_7_3,
    "npz": save_npz,
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(arrays, "_BLOCK_BYTES", 1000)


@pytest.fixture
def npy(tmp_path):
    def save(array):
        np.save(tmp_path / "x.npy", array)
        return (tmp_path / "x.npy").rename(tmp_path / "x.cs8")

    return save


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(**variables):
        SAVERS[request.param](tmp_path / "x.cf32", variables)
        return tmp_path / "x.cf32"

    return save


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (X[:, 0], ONE),
        (X.astype(">c16"), X),
        (ONE.T, ONE),
        (X.T, X),
        (X.T[None], X),
        (REAL, REAL),
        (ONE.copy().view("f4"), ONE),
        (ONE.copy().view("f4").T.astype(">f8"), ONE),
        (ONE.copy().view([("re", "f4"), ("im", "f4")]), ONE),
        *((np.stack([X.real, X.imag], axis), X) for axis in range(3)),
        (np.stack([X.real.T, X.imag.T]), X),
        (np.int16([[16384, -8192]] * 3), [[0.5 - 0.25j]] * 3),
        (np.uint8([[192, 0]] * 3), [[0.5 - 1j]] * 3),
        (np.int64([[5, -7]] * 3), [[5 - 7j]] * 3),
        (np.float16([0.5, 2]), [[0.5], [2]]),
    ],
)
def test_npy_of_any_shape_and_order(npy, array, expected, order):
    with open_iq(npy(np.asarray(array, order=order))) as file:
        assert_array_equal(file.read(), expected)
        assert_array_equal(file.read(40, start=77), np.array(expected)[77:117])


@pytest.mark.parametrize(
    ("array", "options", "expected"),
    [
        (REAL[:, :2], {"channels": 2}, REAL[:, :2]),
        (REAL[:, :2], {"datatype": "rf32"}, REAL[:, :2]),
        (X.view("f4"), {"channels": 3}, X),
        (X.view("f4").T, {"datatype": "cf32"}, X),
        (X.view("f4").ravel(), {"datatype": "cf32", "channels": 3}, X),
        (X.ravel(), {"channels": 3}, X),
        (X[:2], {"channels": 3}, X[:2]),
        (ONE.reshape(5, 30), {"channels": 1}, ONE),
        (np.ones((300, 300), "c8"), {"channels": 1}, np.ones((90_000, 1))),
    ],
)
def test_options_settle_what_the_shape_leaves_open(npy, array, options, expected):
    assert_array_equal(open_iq(npy(array), **options).read(), expected)


def test_format_does_not_reinterpret_an_array(saved):
    with pytest.warns(InputWarning, match="(MATLAB|NumPy).*--format is ignored"):
        assert_array_equal(open_iq(saved(rx=X), datatype="cs16").read(), X)


def test_a_cut_npy_gives_samples_only_if_they_are_whole(npy):
    path = npy(X)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.warns(InputWarning, match="cut off"):
        assert_array_equal(open_iq(path).read(), X[:-2])
    path.write_bytes(npy(X.T.copy()).read_bytes()[:-30])
    with pytest.raises(InputError, match="cut off"):
        open_iq(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "not hold numbers"),
        (np.zeros((0, 2)), "empty"),
        (np.zeros((300, 400), "f2"), r"300 channels.*\(300, 400\)"),
    ],
)
def test_unusable_arrays(npy, array, message):
    with pytest.raises(InputError, match=message):
        open_iq(npy(array))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"rx": ONE.astype(complex)}, ONE),
        ({"rx": X[:, 0]}, ONE),
        ({"rx": X}, X),
        ({"rx": X.T}, X),
        ({"iq": ONE.copy().view("f4"), "t": np.arange(150.0)}, ONE),
        ({"Q": X.imag, "I": X.real, "t": np.arange(150.0)}, X),
        ({"rx_re": X.real.T, "rx_im": X.imag.T}, X),
        ({"Idata": X.real, "Qdata": X.imag}, X),
        ({"y": X, "h": X[:4], "gain": 2j}, X),
        ({"audio": REAL[:, 0]}, REAL[:, :1]),
    ],
)
def test_the_samples_are_found_among_the_variables(saved, variables, expected):
    with open_iq(saved(**variables)) as file:
        assert (file.sample_rate, file.frequency) == (None, None)
        assert_array_equal(file.read(), expected)


def test_rate_and_frequency_variables(saved):
    with open_iq(saved(Fs=1.92e6, y=X, center_freq=2.4e9, snr=20.0)) as file:
        assert (file.sample_rate, file.frequency) == (1.92e6, 2.4e9)
    assert open_iq(saved(Y=X, XDelta=1 / 3e6)).sample_rate == 3e6
    assert open_iq(saved(y=X, fs=5.0), sample_rate=7).sample_rate == 7
    with pytest.warns(InputWarning, match="fs and samp_rate disagree"):
        assert open_iq(saved(y=X, fs=5.0, samp_rate=6.0)).sample_rate is None


def test_several_arrays_need_a_choice(saved):
    path = saved(tx=ONE, rx=X, a=X.real, b=X.imag)
    with pytest.raises(InputError, match=r"several arrays; pass --recording.*tx \(150x1 complex\)"):
        open_iq(path)
    with pytest.raises(InputError, match="no array 'ry'"):
        open_iq(path, recording="ry")
    assert_array_equal(open_iq(path, recording="tx").read(), ONE)
    assert_array_equal(open_iq(path, recording="a,b").read(), X)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_structs_and_integer_classes(tmp_path, version):
    counts = np.int16([[16384, -8192]] * 70)
    structs = {
        "a": {"iq": counts, "fs": 1e3},
        "b": {"fs": 2e3, "x": X},
        "radio": {"rx": {"fc": 9e8}},
    }
    SAVERS[version](tmp_path / "x.mat", structs)
    file = open_iq(tmp_path / "x.mat", recording="a.iq")
    assert (file.sample_rate, file.datatype, file.read(1)) == (1e3, "ci16_le", 0.5 - 0.25j)
    file = open_iq(tmp_path / "x.mat", recording="b.x")
    assert (file.sample_rate, file.frequency, file.read().tolist()) == (2e3, 9e8, X.tolist())


def test_files_that_matlab_itself_wrote_agree_with_scipy():
    """SciPy ships them: both byte orders, doubles stored as bytes, and every other class."""
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    names = ["testcomplex", "testdouble", "testmatrix"]
    paths = [*itertools.chain(*(folder.glob(f"{name}_*.mat") for name in names))]
    if not paths:
        pytest.skip("this SciPy has no test data")
    for path in paths:
        expected = scipy.io.loadmat(path)[path.name.split("_")[0]].T
        assert_array_equal(open_iq(path).read(), expected.astype(np.complex64))
    samples = open_iq(folder / "testhdf5_7.4_GLNX86.mat").read()
    np.testing.assert_allclose(samples[:, 0], np.arange(9) * np.pi / 4, 1e-6)
    for name in ["cell", "string", "sparse", "object", "func", "bool", "structarr"]:
        for path in folder.glob(f"test{name}_*.mat"):
            with pytest.raises(InputError, match="no numeric array"):
                open_iq(path)


def test_version_7_3_says_how_to_install_h5py(tmp_path, monkeypatch):
    save_mat_7_3(tmp_path / "x.mat", {"x": X})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"MATLAB 7\.3.*pip install h5py"):
        open_iq(tmp_path / "x.mat")


@pytest.mark.parametrize(
    ("at", "value", "message"),
    [(132, 2**32 - 8, "cut off"), (160, 2**31 - 1, "size of its shape"), (176, 19, "code 19")],
)
def test_impossible_mat_headers(tmp_path, at, value, message):
    scipy.io.savemat(tmp_path / "x.mat", {"x": X})
    content = bytearray((tmp_path / "x.mat").read_bytes())
    struct.pack_into("<I", content, at, value)
    (tmp_path / "x.mat").write_bytes(content)
    with pytest.raises(InputError, match=f"damaged MATLAB file.*{message}"):
        open_iq(tmp_path / "x.mat")


def test_a_record_of_q_and_i_goes_by_its_names(npy):
    with open_iq(npy(np.rec.fromarrays([ONE.imag, ONE.real], names="q,i"))) as file:
        assert_array_equal(file.read(), ONE)


def test_arrays_saved_one_after_another_are_not_dropped_in_silence(npy):
    path = npy(ONE)
    path.write_bytes(2 * path.read_bytes())
    with pytest.warns(InputWarning, match="follows its first array"), open_iq(path) as file:
        assert_array_equal(file.read(), ONE)
