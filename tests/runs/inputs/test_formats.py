"""A geometry file means what its own program takes it to mean, and a refusal names the cure."""

import base64
import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import L_GEOMETRY, RING_GEOMETRY, ROOT

import thbcore
from thbcore.runs.inputs.formats.geometry_key import read_domain

HARD = ROOT / "tests" / "hard"
PLATE = [[0, 0], [2, 0], [0, 1], [2, 1]]
LINEAR = [0, 0, 1, 1]
NAMED, TURNED, UNIFORM, BINARY = (
    (HARD / name).read_text()
    for name in ("geopdes_named.txt", "gismo_rotation.xml", "gismo_uniform.xml", "gismo_b64.xml")
)
RING = (ROOT / "tests" / "geometries" / "ring.xml").read_text()
MULTIPATCH = '<MultiPatch parDim="2"><patches type="id_range">0 {}</patches>{}</MultiPatch></xml>'


@pytest.fixture
def read(tmp_path):
    def patch(text, **problem):
        (tmp_path / "shape").write_text(text)
        keys = {"geometry": tmp_path / "shape", "source": 1, **problem}
        return thbcore.make_case(problem=keys).problem.geometry

    return patch


@pytest.mark.parametrize(
    ("name", "knots", "points"),
    [
        ("gismo_order.xml", [LINEAR] * 2, [[0, 0], [4, 1], [1, 3], [6, 5]]),
        ("gismo_rotation.xml", [LINEAR] * 2, [[0, 0], [0, 2], [-1, 0], [-1, 2]]),
        (
            "gismo_index.xml",
            [[0, 0, 0, 1, 1, 1], [0, 0, 0.5, 1, 1]],
            [[0, 0], [1, -1], [2, 0], [0, 1], [1, 1], [2, 1], [0, 2], [1, 2], [2, 2]],
        ),
        (
            "gismo_fraction.xml",
            [[0, 0, 0.5, 1, 1], LINEAR],
            [[0, 0], [1 / 3, 0], [2, 0], [0, 1], [1 / 3, 1], [2, 1]],
        ),
        ("gismo_uniform.xml", [LINEAR] * 2, PLATE),
        ("gismo_b64.xml", [LINEAR] * 2, PLATE),
        ("geopdes_named.txt", [LINEAR] * 2, PLATE),
    ],
)
def test_hard_files(read, name, knots, points):
    patch = read((HARD / name).read_text())
    assert list(map(list, patch.knots)) == knots
    np.testing.assert_allclose(patch.control_points, points, atol=1e-15)


@pytest.mark.parametrize(("form", "dtype"), [("B64Float64", "<f8"), ("b64float32", "<f4")])
def test_all_options_of_gismo_on_one_solid(tmp_path, form, dtype):
    random = np.random.default_rng(0)
    points, weights = (random.uniform(1, 2, size).astype(dtype) for size in ((30, 3), 30))
    knots = [0, 0, 0.25, 2, 2]

    def element(tag, values, attributes=""):
        text = base64.encodebytes(np.asarray(values, dtype).tobytes()).decode()
        return f'<{tag} format="{form}" {attributes}>{text}</{tag}>'

    vectors = [
        '<KnotVector degree="2" mode="uniform" csize="5"/>',
        element("KnotVector", knots, 'degree="1"'),
        '<KnotVector degree="1" periodic="0">0 0 3/3 1</KnotVector>',
    ]
    (tmp_path / "solid.xml").write_text(
        '<xml><Geometry type="TensorNurbs3" label="mine"><Basis type="TensorNurbsBasis3">'
        + element("weights", weights)
        + '<Basis type="TensorBSplineBasis3">'
        + "".join(f'<Basis type="BSplineBasis">{vector}</Basis>' for vector in vectors)
        + "</Basis></Basis>"
        + element("coefs", points.T, 'geoDim="3" order="coordinates"')
        + "<transform><rotation/>2 -1 2 0.3<rotation/></transform></Geometry>"
        + MULTIPATCH.format(0, "<interfaces/><boundary>0 1 0 2</boundary>")
    )
    patch = read_domain("solid.xml", tmp_path, None, ()).geometry
    assert patch.knots == ((0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1), tuple(knots), tuple(LINEAR))
    assert patch.weights == tuple(weights.tolist())
    turn = Rotation.from_rotvec(0.6 * np.array([2, -1, 2]) / 3)
    np.testing.assert_allclose(patch.control_points, turn.apply(points.astype(float)), atol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *(NAMED.replace("Channel", name) for name in ("2D plate", "1 of 1", "Пластина", "pipe")),
        NAMED.replace("Channel\n", ""),
        NAMED.replace("0 2 0 2", "[0, 4/2, 0, sqrt(4)]; % x").replace("1 1 1 1", "1,1,1,1d0"),
        NAMED.replace("v.2.1\n2 2 1", "v.0.7\n2 1 0 1") + "all\n1\n",
        NAMED.replace("Channel", "PATCH 1").replace("2 2 1", "2 2 1 0 1") + "Patch 1\n1\n",
        NAMED + "inlet\n1\n1 1\nwalls\n2\n1 3\n1 4\n",
    ],
    ids=range(9),
)
@pytest.mark.filterwarnings("error")
def test_ways_of_writing_a_geopdes_file(read, text):
    assert read(text, neumann={"sides": 1}) == read(NAMED)


def test_boundary_numbers_of_a_file_are_not_mistaken_for_sides(read):
    with pytest.warns(UserWarning, match=r"otherwise: its boundary 2 has the sides \[3, 4\]"):
        read(NAMED + "inlet\n1\n1 1\nwalls\n2\n1 3\n1 4\n", neumann={"sides": 2})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TURNED.replace("<rotation/>", "<translation/>"), "does not carry out 'translation'"),
        (TURNED.replace("<rotation/>", "<rotation/><scale/>"), "does not carry out 'scale'"),
        (TURNED.replace("<rotation/>", ""), "no <rotation/>"),
        (TURNED.replace("<rotation/>", "<rotation>1 0 0 1</rotation>"), "reads a rotation as"),
        (TURNED.replace(">0 0 1 1.5", ">0 0 0 1.5"), "not zero"),
        (TURNED.replace('geoDim="3"', 'geoDim="2"'), "'geoDim' of 3"),
        (UNIFORM.replace("csize", 'periodic="1" csize'), "periodic"),
        (UNIFORM.replace('"uniform"', '"graded"'), "mode 'graded'"),
        (UNIFORM.replace('csize="2"', 'csize="1e11"'), "csize"),
        (UNIFORM.replace(' csize="2"', ""), "csize"),
        (UNIFORM.replace("geoDim", 'order="Coordinates" geoDim'), "ignores the order"),
        (UNIFORM.replace("2 1</", "2d1 1</"), "'2d1' is not a number"),
        (UNIFORM.replace("2 1</", "2 1/0</"), "finite"),
        (UNIFORM.replace("2 1</", "2 1<z/></"), "numbers alone"),
        (UNIFORM.replace("</Geo", '<coefs geoDim="2"/></Geo'), "2 <coefs>"),
        (UNIFORM.replace("</Basis><c", "<weights>1 2 1 1</weights></Basis><c"), "ignores <weights"),
        (UNIFORM.replace("</Basis><c", '<box level="1">0 0 1 1</box></Basis><c'), "ignores <box"),
        (UNIFORM.replace("TensorBSplineBasis2", "HBSplineBasis2"), "'HBSplineBasis2'"),
        (UNIFORM.replace("TensorBSpline2", "BSpline"), "2 knot vector"),
        (UNIFORM.replace("xml>", "TrimSurface>"), "given by their boundary"),
        (UNIFORM.replace("</xml>", MULTIPATCH.format(3, "")), "which no <Geometry> has"),
        (
            RING.replace("</xml>", MULTIPATCH.format(0, "<interfaces>0 3 0 4</interfaces>")),
            "no <Geometry> has|wrong count",
        ),
        (BINARY.replace("b64float64", "b64int32"), "format 'b64int32'"),
        (BINARY.replace("Pw==", ""), "cut off"),
        ("\n", "the file is empty"),
        (NAMED.replace("2 2 1", "2 2 1 1 0") + "seam\n1 1\n1 2\n1\n", "do not coincide"),
        (NAMED + "seam\n1 1\n1 2\n1\n", "do not coincide"),
        (NAMED + NAMED[NAMED.index("Channel") :], "line 15: wrong count"),
        (NAMED.replace("0 2 0 2", "0 2,5 0 2,5"), "decimal comma"),
        (NAMED.replace("0 2 0 2", "0 2^1^2 0 2"), "not a number"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_what_is_not_honoured_is_refused(read, text, cause):
    with pytest.raises(thbcore.InputError, match=cause):
        read(text)


def refusal(geometry, **changes):
    with pytest.raises(thbcore.InputError) as caught:
        thbcore.make_case(problem={"geometry": geometry | changes, "source": 1})
    return str(caught.value)


BLOCK = {
    "degree": [2, 1, 1],
    "knots": [[0, 0, 0, 1, 1, 1], LINEAR, LINEAR],
    "control_points": [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1, 2)],
}


@pytest.mark.parametrize("geometry", [L_GEOMETRY, RING_GEOMETRY, BLOCK])
def test_points_in_the_other_order(geometry):
    sizes = [len(t) - p - 1 for p, t in zip(geometry["degree"], geometry["knots"], strict=True)]
    order = np.arange(np.prod(sizes)).reshape(sizes, order="F").ravel()
    listed = {k: np.array(geometry[k])[order] for k in geometry.keys() - {"degree", "knots"}}
    assert "first index running fastest" in refusal(geometry, **listed)


def advice(geometry, **changes):
    """The refusal of a changed geometry, or else its warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            thbcore.make_case(problem={"geometry": {**geometry, **changes}, "source": 1})
        except thbcore.InputError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in said)


def test_other_slips_with_control_points():
    square = {"degree": 1, "knots": [LINEAR] * 2}
    assert "round the corners" in refusal(square, control_points=[[0, 0], [1, 0], [1, 1], [0, 1]])
    assert "point by point" in refusal(square, control_points=np.transpose(PLATE))
    points = np.array(RING_GEOMETRY["control_points"]) + 5.0
    weights = np.array(RING_GEOMETRY["weights"])[:, None]
    assert "already weighted" in refusal(RING_GEOMETRY, control_points=points * weights)
    for columns, cure in [
        ([points - 5, weights], "divide the others by it if they are weighted"),
        ([points - 5, 0 * weights, weights], "divide the others by it if they are weighted"),
        ([points * weights, weights], "move it to `weights`, and divide the others by it"),
    ]:
        assert advice(RING_GEOMETRY, control_points=np.hstack(columns), weights=None).endswith(cure)


def test_two_slips_at_once():
    rows = np.column_stack([RING_GEOMETRY["control_points"], RING_GEOMETRY["weights"]])
    assert "repeats `weights`" in advice(RING_GEOMETRY, control_points=rows)
    reordered = rows[[0, 2, 4, 1, 3, 5]]
    assert "move it to `weights`" in advice(RING_GEOMETRY, control_points=reordered, weights=None)


def test_no_hint_where_no_cure_helps():
    points = np.array(RING_GEOMETRY["control_points"], dtype=float)
    for heights in ([0, 0, 1, 1, 0, 0], [1, 1, 2, 2, 1, 1]):
        roof = np.column_stack([points, heights])
        assert not advice(RING_GEOMETRY, control_points=roof, weights=None)
    points[0] = 2.5, 0
    assert ";" not in refusal(RING_GEOMETRY, control_points=points)
    with pytest.raises(thbcore.InputError, match="definite at [^;]*$"):
        thbcore.make_case(problem={"geometry": RING_GEOMETRY, "source": 1, "diffusion": -1})
