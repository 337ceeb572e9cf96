"""Geometry files: our own samples always, and those of GeoPDEs and G+Smo where they are at hand."""

import warnings

import numpy as np
import pytest
from support import RING_GEOMETRY, ROOT, first_iterate, iterates

import thbcore

SAMPLES = ROOT / "tests" / "geometries"
OPTIONAL = ROOT.parent / "shared" / "geometry"
optional = pytest.mark.skipif(not OPTIONAL.is_dir(), reason="the peers' geometry files are absent")
TEXT, XML, THB = ((SAMPLES / name).read_text() for name in ("ring.txt", "ring.xml", "bent_thb.xml"))


def on(geometry, **problem):
    return {"geometry": geometry, **(problem or {"source": 1})}


@pytest.mark.parametrize("name", ["ring.txt", "ring.xml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_files_with_any_knot_interval_give_the_inline_ring(tmp_path, name, encoding):
    (tmp_path / name).write_text((SAMPLES / name).read_text(), encoding, newline="\r\n")
    ours, inline = (
        iterates(problem=on(g), stop={"max_iterations": 3})[-1]
        for g in (tmp_path / name, RING_GEOMETRY)
    )
    assert ours.estimator == pytest.approx(inline.estimator, rel=1e-10)


def test_a_run_needs_its_geometry_file_no_more(cli, case_file, tmp_path):
    (tmp_path / "shapes").mkdir()
    (tmp_path / "shapes" / "ring.txt").write_text(TEXT)
    case_file("shapes/case.yaml", problem=on("ring.txt"), stop={"max_iterations": 3})
    assert cli("run", "shapes/case.yaml", "-o", "run.h5").status == 0
    (tmp_path / "shapes" / "ring.txt").unlink()
    assert cli("verify", "run.h5").status == 0


def test_an_interval_in_both_formats(tmp_path):
    (tmp_path / "a.txt").write_text("1 1\n1\n2\n0 0 5 5\n3 1\n1 1\n")
    (tmp_path / "a.xml").write_text(
        '<xml><Geometry type="BSpline"><Basis type="BSplineBasis"><KnotVector degree="1">0 0 1 1'
        '</KnotVector></Basis><coefs geoDim="2">1 7 3 7</coefs></Geometry></xml>'
    )
    for name in ("a.txt", "a.xml"):  # the first is left-handed
        assert first_iterate(problem=on(tmp_path / name)).solution.energy == pytest.approx(
            2**3 / 12
        )


@pytest.mark.parametrize(("degree", "elements"), [(2, 1), (3, 1), (2, 3), (4, 2)])
def test_a_thb_map_reproduces_linear_functions(degree, elements):
    problem = on(SAMPLES / "bent_thb.xml", solution="1+x+2*y")
    found = first_iterate(problem=problem, degree=degree, elements=elements)
    assert found.error < 1e-12 and found.stop_reason == "round_off"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_theorem_holds_on_a_thb_map(stored):
    run = stored(problem=on(SAMPLES / "bent_thb.xml"), elements=1, stop={"max_dofs": 150})
    assert run.columns["levels"][0] == 2
    assert {entry["status"] for entry in thbcore.verify(run.path)["statements"].values()} == {
        "holds"
    }


def test_thb_boxes_may_hold_half_a_cell():
    """Hats on 0, ½, 1, with level 1 on (¼, 1): that of ¼ is missing, so it takes the mean."""
    points = [[0], [0.4], [0.3], [0.9], [1]]  # level 0 at 0 and ½; level 1 at ½, ¾ and 1
    geometry = {
        "degree": 1,
        "knots": [0, 0, 0.5, 1, 1],
        "control_points": points,
        "boxes": [[1, 1, 4]],
    }
    solution = first_iterate(problem=on(geometry), elements=1).solution
    np.testing.assert_allclose(
        solution.position([0, 0.25, 0.5, 0.75, 1])[:, 0], [0, 0.2, 0.3, 0.9, 1]
    )


def test_a_degenerate_map_runs_with_a_warning(cli, case_file):
    triangle = {
        "degree": 1,
        "knots": [[0, 0, 1, 1]] * 2,
        "control_points": [[0, 0], [1, 0], [0, 1], [0, 1]],
    }
    outcome = cli(
        "run",
        case_file(problem=on(triangle), quadrature=4, reference=False, stop={"max_iterations": 2}),
        "-o",
        "r.h5",
    )
    assert outcome.status == 0 and "not bi-Lipschitz" in outcome.err and "(0, 1)" in outcome.err
    assert (
        "a bi-Lipschitz map"
        in thbcore.verify("r.h5")["statements"]["contraction"]["unmet_hypotheses"]
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace("2 2 5 5", "2 3 5 5"), "not clamped"),
        (TEXT.replace("2 2 5 5", "5 5 2 2"), "decreasing"),
        (TEXT.replace("2 2 5 5", "2 2 5"), "wrong count"),
        (TEXT.replace("2 2 5 5", "2 2 5,5 5,5"), "decimal comma"),
        (TEXT.replace("\n1 1 0.7", "\n1 -1 0.7"), "weight 2"),
        (TEXT.replace("\n1 1 0.7", "\n0 1 0.7"), "weight 1"),
        (TEXT[: TEXT.index("\n1 1 0.7")], "cut off"),
        (TEXT.replace("2 2 1", "2 2 3"), "patch 2: the file is cut off"),
        (TEXT.replace("\n1 2 0.7", "\n2.5 2 0.7"), "folds"),
        (XML[:-60], "cut off"),
        (XML.replace("0 2 0\n", ""), "control points"),
        (XML.replace("</xml>", XML[XML.index("<Geometry") :]), "given twice"),
        (XML.replace("TensorNurbs2", "HBSpline2"), "not supported"),
        ('<!DOCTYPE xml [<!ENTITY a "1 1">]>' + XML.replace("1 1 0.7", "&a; 0.7"), "entities"),
        (THB.replace("0 0 4 4", "0 0 2 4"), "functions but"),
        (THB.replace("0 0 4 4", "0 0 4 400"), "beyond the knots"),
        ("2 2\n1 1\n2 2\n0 0 1 1\n0 0 1 1\n0 1 2 3\n0 1 2 3\n1 1 1 1", "no volume"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_refusals(cli, case_file, tmp_path, text, cause):
    (tmp_path / "shape").write_text(text)
    assert cli("run", case_file(problem=on("shape")), "-o", "run.h5").refused(
        "problem.geometry", cause
    )


@optional
@pytest.mark.parametrize(
    ("name", "elements", "dofs", "energy", "estimator", "degenerate"),
    [
        ("geo_ring.txt", 4, 4, 1.3997519154e-01, 4.0246562721e-01, False),
        ("geo_thick_ring.txt", 8, 8, 6.3146678719e-02, 4.8897225907e-01, False),
        ("geo_Lshaped_C0.txt", 8, 10, 2.0756161151e-01, 6.7722892797e-01, False),
        ("geo_plate_with_hole.txt", 8, 10, 8.1578748345e00, 1.9374077270e00, False),
        ("geo_curvedL.txt", 8, 10, 1.4893116104e-01, 5.9484604096e-01, False),
        ("GshapedVolume.xml", 56, 56, 3.8233752757e-04, 5.6879619280e-02, True),  # a double point
        ("geo_pacman.txt", 12, 16, 1.4107024280e-01, 3.1631124000e-01, True),
        ("unitdisk.xml", 4, 4, 3.9202463468e-01, 6.1995610981e-01, True),
    ],
)
def test_files_of_the_peers(name, elements, dofs, energy, estimator, degenerate):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = first_iterate(problem=on(OPTIONAL / name), elements=2, quadrature=5)
    assert (len(found.solution.mesh), found.solution.dofs, bool(caught)) == (
        elements,
        dofs,
        degenerate,
    )
    assert (found.solution.energy, found.estimator) == pytest.approx((energy, estimator), rel=1e-9)


@optional
def test_the_thb_file_of_gismo():
    found = first_iterate(problem=on(OPTIONAL / "thb_bump.xml", solution="1+x+2*y"), elements=1)
    assert found.error < 1e-12 and len(found.solution.space) == 68
    assert found.solution.at_gauss_points(3).weight.sum() == pytest.approx(2.1982076716, abs=1e-9)
    np.testing.assert_allclose(
        found.solution.position([0.7, 0.9]), [[1.3818654508, 1.10876593]], atol=1e-9
    )


@optional
def test_a_file_of_the_peers_that_folds():
    with pytest.raises(thbcore.InputError, match="folds.*near x ="):
        thbcore.make_case(problem=on(OPTIONAL / "lake.xml"))
