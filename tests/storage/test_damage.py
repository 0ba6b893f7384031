"""A file that is not a sound saved fit gets a StorageError."""

import io
import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

import gnaredge
from gnaredge.errors import GNAREdgeError, LimitError, StorageError

FILES = {
    path.stem: path.read_bytes() for path in (Path(__file__).parent / "version1").glob("*.gnar")
}
NAMES = st.sampled_from(sorted(FILES))


def load(content):
    return gnaredge.load(io.BytesIO(content))


def members(name):
    with zipfile.ZipFile(io.BytesIO(FILES[name])) as file:
        return {member: file.read(member) for member in file.namelist()}


def zipped(parts, compression=zipfile.ZIP_STORED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", compression) as file:
        for name, content in parts.items():
            file.writestr(name, content)
    return out.getvalue()


def edited(name, path, value):
    parts = members(name)
    manifest = node = json.loads(parts["manifest.json"])
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return zipped(parts | {"manifest.json": json.dumps(manifest)})


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:3])
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


PLACES = [
    (n, path) for n in sorted(FILES) for path in places(json.loads(members(n)["manifest.json"]))
]


@pytest.mark.parametrize(
    "content",
    [b"a,b\n1,2\n", pickle.dumps([1]), zipped({"sheet.xml": ""}), zipped({"manifest.json": "[]"})],
)
def test_a_foreign_file_is_called_that(content):
    with pytest.raises(StorageError, match="not a saved gnaredge fit"):
        load(content)


def test_a_newer_version_asks_for_an_upgrade():
    with pytest.raises(StorageError, match=r"version 4 of the format.*Upgrade"):
        load(edited("plain", ["version"], 4))


def test_an_absent_file_or_folder_is_named(tmp_path):
    with pytest.raises(StorageError, match=r"absent\.gnar.*cannot be opened"):
        gnaredge.load(tmp_path / "absent.gnar")
    with pytest.raises(StorageError, match="folder that exists"):
        load(FILES["plain"]).save(tmp_path / "absent" / "fit.gnar")


@pytest.mark.parametrize(
    ("descr", "shape", "message"), [("<f8", (10**6, 10**6), "size"), ("|O", (1,), "64-bit")]
)
def test_an_arrays_header_is_checked_before_it_is_read(descr, shape, message):
    header = io.BytesIO()
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    with pytest.raises(StorageError, match=message):
        load(zipped(members("plain") | {"arrays/0.npy": header.getvalue() + bytes(8)}))


def test_a_member_that_would_inflate_is_refused():
    parts = members("plain") | {"arrays/0.npy": bytes(10**6)}
    with pytest.raises(StorageError, match="more bytes than it has"):
        load(zipped(parts, zipfile.ZIP_DEFLATED))


@pytest.mark.parametrize(
    "code",
    [
        "print(Q('fuel'))",
        "Q('fuel').__class__",
        "Q('fuel').abs()",
        "[x for x in Q('fuel')]",
        "I(**{})",
    ],
)
def test_an_expression_outside_the_list_is_not_evaluated(code, capsys):
    path = ["fits", 0, "model", "covariates", "formula", "factors", 0, "expression"]
    with pytest.raises(StorageError, match="which a saved fit may not"):
        load(edited("formula", path, code))
    assert not capsys.readouterr().out


@given(NAMES, st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_called_that(name, share):
    with pytest.raises(StorageError, match="truncated"):
        load(FILES[name][: int(share * len(FILES[name]))])


@given(NAMES, st.integers(0, 2**32), st.integers(1, 255))
def test_a_changed_byte_is_noticed_or_harmless(name, seed, bits):
    content = bytearray(FILES[name])
    content[np.random.default_rng(seed).integers(len(content))] ^= bits
    try:
        res = load(content)
    except StorageError:
        return
    original = load(FILES[name])
    assert_frame_equal(res.resid, original.resid, rtol=1e-10, atol=1e-12)
    assert_series_equal(res.bse, original.bse, rtol=1e-10, atol=0)


@settings(max_examples=120)
@given(
    st.sampled_from(PLACES),
    st.sampled_from([None, True, -1, 0, 1, 3, 10**12, 0.5, "", "x", [], {}]),
)
@pytest.mark.slow
def test_any_edit_of_the_manifest_gives_a_working_fit_or_one_of_our_errors(place, value):
    try:
        res = load(edited(*place, value))
    except (StorageError, LimitError):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            assert "GNAR-edge" in str(res.summary())
            assert res.predict(dynamic=True).shape == res.resid.shape
    except GNAREdgeError:
        return


@given(st.sampled_from([b"", b"PK\x03\x04"]), st.binary(max_size=300), st.booleans())
def test_arbitrary_bytes_are_refused(start, content, as_manifest):
    with pytest.raises(StorageError):
        load(zipped({"manifest.json": content}) if as_manifest else start + content)
