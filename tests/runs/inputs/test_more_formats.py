"""GoTools, Matlab and gzip files, the names in files, and GeoPDEs' older formats."""

import gzip
import random
import re

import numpy as np
import pytest
import scipy.io
from support import RING_GEOMETRY, ROOT, first_iterate

import thbcore
from thbcore.runs.inputs.formats.geometry_key import read_domain

G2 = (ROOT / "tests" / "geometries" / "two.g2").read_text()
NAMED, LOOSE = (
    ROOT / "tests" / "textbook" / f"{n}.xml" for n in ("named_sides", "all_sides_boundary")
)
SQUARE = "1 1\n2 2\n0 0 1 1\n0 0 1 1\n{0} {1} {0} {1}\n0 0 1 1\n1 1 1 1\n"
OLD = (
    "# a remark\n" * 40
    + "# nurbs geometry v.0.7\n2 2 1 1\n"
    + SQUARE.format(0, 1)
    + SQUARE.format(1, 2)
)
OLD += "5\n1 2\n2 1\n1\n1\n1 2\n10\n1\n1 1\n3 4\n2\n1 4\n2 4\nOutlet\n1\n2 2\n"


@pytest.fixture
def read(tmp_path):
    def domain(content, name="shape"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_domain(name, tmp_path, None, ())

    return domain


def test_a_g2_file_gives_its_area():
    case = thbcore.make_case(problem={"geometry": ROOT / "tests/geometries/two.g2", "source": 1})
    area = thbcore.integrate(lambda at: 1, case, thbcore.first_mesh(case)).sum()
    assert area == pytest.approx(0.75 * np.pi + 1.5) and len(case.problem.domain.interfaces) == 1


@pytest.mark.parametrize(
    "content",
    [
        *(G2.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n", " ")),
        *(G2.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")),
        "\n\n# Größe\n" + G2.rstrip(),
        G2.replace(" ", "\u00a0").replace("-", "−"),
        G2.replace("0.5 0.5", ".5 +5.E-1")
        .replace("-1.5", "-0.15D+01")
        .replace("2 0 0", "2. 0e0 -0"),
        G2.replace("200 1 0 0", "200 1 0 4 255 0 0 255"),
        gzip.compress(G2.encode()),
    ],
    ids=range(12),
)
def test_a_g2_file_however_it_was_saved(read, content):
    assert read(content, "other.G2").domain == read(G2).domain


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (G2[:-12], "patch 2: the file is cut off"),
        (G2.replace("0 2 0 1\n", ""), "expected a header"),
        (G2.replace("-1.5", "-1,5"), "line 20: .* decimal comma"),
        (G2.replace("200 1", "210 1"), "trimmed surface"),
        (G2.replace("0 2 0 1", "0 2 0 0"), "weights must be positive"),
        (G2.replace("3 3", "3e9 3"), "more than"),
        (gzip.compress(b" " * 2**25), "unpacked, the file is larger than the limit"),
        (gzip.compress(G2.encode())[:-20], "cut off"),
        ("# Created by Octave 8\n# name: geo", "save it again"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "save it again"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals(read, content, cause):
    with pytest.raises(thbcore.InputError, match=cause):
        read(content)


def ring_structure():
    weights = np.array(RING_GEOMETRY["weights"])
    rows = np.column_stack([RING_GEOMETRY["control_points"], np.zeros(6), np.ones(6)]).T * weights
    knots = np.array([np.array(vector, dtype=float) for vector in RING_GEOMETRY["knots"]], object)
    return {
        "form": "B-NURBS",
        "coefs": rows.reshape(4, 2, 3, order="F"),
        "knots": knots,
        "order": [2, 3],
    }


def saved(tmp_path, variables, compressed=False):
    scipy.io.savemat(tmp_path / "saved.mat", variables, do_compression=compressed)
    return (tmp_path / "saved.mat").read_bytes()


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_files(tmp_path, read, compressed):
    ring = ring_structure()
    for variables in (
        {"geo": ring, "other": ring | {"order": 0}},
        {"srf": ring, "z": 1j, "text": "a"},
        {"geometry": {"nurbs": ring}},
        {"patches": np.array([ring], dtype=object)},
    ):
        patch = read(saved(tmp_path, variables, compressed)).geometry
        np.testing.assert_allclose(
            patch.control_points, RING_GEOMETRY["control_points"], atol=1e-15
        )
        assert patch.degree == (1, 2) and list(patch.weights) == RING_GEOMETRY["weights"]
    for variables, cause in (
        ({"a": ring, "b": ring}, "both hold a geometry"),
        ({"a": 1}, "no variable holds"),
        ({"geo": ring | {"order": [3, 3]}}, "'order' does not fit"),
        ({"geo": ring, "zeros": np.zeros(2**21 + 1)}, "larger than the limit"),
    ):
        with pytest.raises(thbcore.InputError, match=cause):
            read(saved(tmp_path, variables, compressed))


def test_a_damaged_matlab_file_is_read_or_refused(tmp_path, read):
    sample, chance, refused = saved(tmp_path, {"geo": ring_structure()}), random.Random(0), 0
    for _ in range(600):
        data = bytearray(sample)
        for _ in range(chance.choice([1, 1, 3])):
            data[chance.randrange(116, len(data))] = chance.choice([0, 1, 2, 5, 14, 15, 127, 255])
        try:
            read(bytes(data))
        except thbcore.InputError:
            refused += 1
    assert 200 < refused < 600


@pytest.mark.parametrize("text", [OLD, re.sub("#.*", "", OLD), OLD.replace("2 2 1 1", "2 2 2 1 1")])
def test_records_of_geopdes_are_read_by_position(read, text):
    found = read(text)
    assert found.domain.interfaces == (((1, 2), (2, 1)),)
    assert found.names == {"10": ((1, 1),), "3 4": ((1, 4), (2, 4)), "Outlet": ((2, 2),)}
    assert found.sides([10, "outlet"]) == found.sides([1, 3]) == {(1, 1), (2, 2)}


def test_the_names_in_a_gismo_file():
    def sides(entry):
        problem = {"geometry": NAMED, "source": 1, "neumann": {"sides": entry}}
        return thbcore.make_case(problem=problem).problem.neumann.sides

    assert sides("BID2") == (3,)
    for number in (2, 3):
        with pytest.warns(UserWarning, match="numbers its boundaries otherwise"):
            assert sides(number) == (number,)


def test_interfaces_can_be_found_anew():
    with pytest.warns(UserWarning, match="2 pieces.*`interfaces: find`"):
        first_iterate(problem={"geometry": LOOSE, "source": 1})
    problem = {"geometry": {"file": LOOSE, "interfaces": "find"}, "solution": "x y"}
    found = first_iterate(problem=problem | {"neumann": {"sides": 1}})
    assert found.solution.dofs == 11 * 6 and found.error < 1e-9


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace('id="0"', 'id=""').replace('id="2"', 'id=""'),
        lambda text: re.sub(r'id="\d"', 'id=""', text),
        lambda text: text.replace("</Geometry>", "</geometry >").replace("</coefs>", "</>"),
        lambda text: gzip.compress(text.encode("utf-16")),
    ],
)
def test_what_gismo_lets_pass(read, change):
    assert read(change(LOOSE.read_text())) == read(LOOSE.read_text())
