"""GeoPDEs' `geometry` in Matlab files, whose bytes are written here as Matlab lays them out."""

import io
import random
import struct
import zlib
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.io

import thbcore
from thbcore.runs.inputs.formats.geometry_key import read_domain

HANDLE, OBJECT = object(), object()


@dataclass
class Writer:
    """Dicts are structures, lists of dicts structure arrays, and tuples cell arrays."""

    order: str = "<"
    compressed: bool = False
    header: bytes = b"MATLAB 5.0 MAT-file, Platform: GLNXA64"
    captured: int = 64  # the bytes in the subsystem

    def pack(self, layout, *values):
        return struct.pack(self.order + layout, *values)

    def element(self, kind, content):
        if 0 < len(content) <= 4:
            return self.pack("I", len(content) << 16 | kind) + content.ljust(4, b"\0")
        return self.pack("II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(self, value, name=""):
        def framed(kind, shape, *parts):
            sizes = self.element(5, self.pack(f"{len(shape)}i", *shape)) if shape else b""
            head = self.element(6, self.pack("II", kind, 0)) + sizes
            return self.element(14, head + self.element(1, name.encode()) + b"".join(parts))

        if value is None:
            return self.element(14, b"")
        if value is HANDLE:
            inner = {"function": "sf%0@(PTS)f(PTS)", "type": "anonymous", "workspace": OBJECT}
            return framed(16, (1, 1), self.matrix({"sentinel": "@", "function_handle": inner}))
        if value is OBJECT:  # it has no sizes, and refers to the subsystem
            words = self.element(1, b"MCOS"), self.element(1, b"function_handle_workspace")
            return framed(17, (), *words, self.matrix([0xDD000000, 2, 1, 1, 1, 1]))
        if isinstance(value, bytes):
            return framed(9, (1, len(value)), self.element(2, value))
        if isinstance(value, str):
            text = value.encode("utf-16-le" if self.order == "<" else "utf-16-be")
            return framed(4, (1, len(value)), self.element(4, text))
        if isinstance(value, tuple):
            return framed(1, (1, len(value)), *map(self.matrix, value))
        value = [value] if isinstance(value, dict) else value
        if isinstance(value, list) and value and isinstance(value[0], dict):
            names = b"".join(field.encode().ljust(32, b"\0") for field in value[0])
            head = self.element(5, self.pack("i", 32)), self.element(1, names)
            entries = (self.matrix(one) for entry in value for one in entry.values())
            return framed(2, (1, len(value)), *head, *entries)
        array = np.atleast_2d(value)
        kind, dtype = (2, "u1") if np.isin(array, range(256)).all() else (9, self.order + "f8")
        return framed(6, array.shape, self.element(kind, array.astype(dtype).tobytes("F")))

    def variable(self, value, name):
        data = self.matrix(value, name)
        packed = zlib.compress(data)
        return self.pack("II", 15, len(packed)) + packed if self.compressed else data

    def file(self, **variables):
        body = b"".join(self.variable(value, name) for name, value in variables.items())
        head = self.header.ljust(116) + self.pack("QHH", 128 + len(body), 0x100, 0x4D49)
        return head + body + self.variable(bytes(self.captured), "")


WRITERS = [Writer(), Writer(compressed=True), Writer(">"), Writer(">", compressed=True)]


def rectangle(left, right=None):
    x = [left, left + 1 if right is None else right]
    coefs = np.array([np.transpose([x, x]), [[0, 1], [0, 1]], np.zeros((2, 2)), np.ones((2, 2))])
    knots = ([0, 0, 1, 1],) * 2
    return {"form": "B-NURBS", "dim": 4, "coefs": coefs, "knots": knots, "order": [2, 2]}


def loaded(nurbs):
    """What `geo_load` makes of a NURBS. Its derivatives and its sides are NURBS too."""
    maps = {"rdim": 2, "map": HANDLE, "map_der": HANDLE, "map_der2": HANDLE}
    other = rectangle(7)
    sides = [{"nurbs": other, **maps}] * 4
    return {"nurbs": nurbs, "dnurbs": (other, other), **maps, "boundary": sides}


def three_patches():
    """Three squares in a row, with a wall between the last two."""
    return {
        "geometry": [loaded(rectangle(n)) for n in range(3)],
        "boundaries": [
            {"name": "Einlaß", "nsides": 1, "patches": 1, "faces": 1},
            {"name": "WALL 2", "nsides": 2, "patches": [[2], [3]], "faces": [[2], [1]]},
            {"name": None, "nsides": 0, "patches": None, "faces": None},
            {"name": None, "nsides": 1, "patches": 3, "faces": 2},
        ],
        "interfaces": {"ref": "I", "patch1": 1, "side1": 2, "patch2": 2, "side2": 1, "ornt": 1},
        "subdomains": {"name": "SUBDOMAIN 1", "patches": [1, 2, 3]},
    }


@pytest.fixture
def read(tmp_path):
    def domain(content):
        (tmp_path / "saved.mat").write_bytes(content)
        return read_domain("saved.mat", tmp_path, None, ())

    return domain


@pytest.mark.parametrize("writer", WRITERS)
def test_a_geometry_with_function_handles(read, writer):
    data = writer.file(f=HANDLE, geometry=loaded(rectangle(0.5, 300)), msh=OBJECT)
    corners = [[0.5, 0], [300, 0], [0.5, 1], [300, 1]]
    assert np.array_equal(read(data).geometry.control_points, corners)
    # Another reader agrees that this is a Matlab file, with a handle in that place.
    geometry = scipy.io.loadmat(io.BytesIO(data))["geometry"][0, 0]
    assert isinstance(geometry["map"], scipy.io.matlab.MatlabFunction)
    assert geometry["nurbs"][0, 0]["coefs"][0, :, 0].tolist() == [0.5, 300]


@pytest.mark.parametrize("writer", WRITERS)
def test_patches_with_their_boundaries_and_interfaces(read, writer):
    found = read(writer.file(**three_patches()))
    assert len(found.domain.patches) == 3
    assert found.domain.interfaces == (((1, 2), (2, 1)),)
    assert found.names == {"Einlaß": ((1, 1),), "WALL 2": ((2, 2), (3, 1))}
    assert found.sides([1, 4]) == {(1, 1), (3, 2)}
    alone = read(writer.file(geometry=three_patches()["geometry"], interfaces=None))
    assert len(alone.domain.interfaces) == 2


def test_a_case_names_the_boundaries(tmp_path):
    variables = three_patches()
    del variables["boundaries"][1]
    (tmp_path / "row.mat").write_bytes(Writer(compressed=True).file(**variables))
    problem = {"geometry": tmp_path / "row.mat", "solution": "x y", "neumann": {"sides": "Einlaß"}}
    case = thbcore.make_case(problem=problem, elements=1)
    solution = thbcore.solve(case, thbcore.first_mesh(case))
    assert solution.dofs == 6 and solution.value([2.5, 0.5], physical=True) == pytest.approx(1.25)


def test_what_the_handles_capture_is_not_unpacked(read):
    assert read(Writer(compressed=True, captured=2**24).file(geometry=loaded(rectangle(0))))


def test_which_variable_is_read(read):
    def left(**variables):
        return read(Writer().file(**variables)).domain.patches[0].control_points[0][0]

    a, b, c = (rectangle(n) for n in (1, 2, 3))
    assert left(**three_patches(), srf=a, geo=b) == 2
    assert left(**three_patches(), srf1=a, srf2=b) == 0
    assert left(old=loaded(a), geometry=loaded(c)) == left(mine=loaded(c)) == 3
    with pytest.warns(UserWarning, match="'srf' is read, and not 'geometry'"):
        assert left(**three_patches(), srf=a) == 1
    with pytest.raises(thbcore.InputError, match="'one' and 'two' both hold"):
        left(one=loaded(a), two=loaded(b))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"geometry": {"map": HANDLE, "map_der": HANDLE}}, "only function handles"),
        ({"geometry": loaded(rectangle(0) | {"coefs": HANDLE})}, "patch 1: .*'coefs' does not"),
        ({"boundaries": {"patches": [1, 2], "faces": 1}}, r"boundaries\(1\): .*one number each"),
        ({"boundaries": {"patches": 1.5, "faces": 1}}, "patches: expected whole numbers"),
        ({"boundaries": {"patches": 4, "faces": 1}}, "no patch 4"),
        ({"boundaries": {"patches": 1, "faces": "a"}}, "'faces' does not hold real numbers"),
        ({"interfaces": {"patch1": 1, "side1": 9, "patch2": 2, "side2": 1}}, "no side 9"),
        ({"interfaces": {"patch1": 1, "side1": 2, "patch2": None, "side2": None}}, "either hand"),
    ],
)
def test_refusals(read, change, cause):
    with pytest.raises(thbcore.InputError, match=cause):
        read(Writer().file(**three_patches() | change))


@pytest.mark.parametrize("length", [128, 900])
def test_what_octave_leaves_when_it_meets_a_handle(read, length):
    writer = Writer(header=b"MATLAB 5.0 MAT-file, written by Octave 10.3.0")
    with pytest.raises(thbcore.InputError, match=r"first set geo = \[geometry.nurbs\]"):
        read(writer.file(**three_patches())[:length])


@pytest.mark.parametrize("rounds", [200, pytest.param(2000, marks=pytest.mark.long)])
def test_a_damaged_file_is_read_or_refused(read, rounds):
    variables = three_patches()
    variables["geometry"] = [{"nurbs": rectangle(n), "map": OBJECT} for n in range(3)]
    samples, chance, refused = [one.file(**variables) for one in WRITERS], random.Random(0), 0
    for _ in range(rounds):
        data = bytearray(chance.choices(samples, [5, 1, 5, 1])[0])
        for _ in range(chance.choice([1, 1, 3])):
            data[chance.randrange(116, len(data))] = chance.choice([0, 1, 2, 5, 14, 15, 127, 255])
        try:
            read(bytes(data[: chance.randrange(100, len(data))] if chance.random() < 0.1 else data))
        except thbcore.InputError:
            refused += 1
    assert rounds / 4 < refused < rounds
