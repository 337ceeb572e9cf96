"""Runs on several patches, and the domains that are refused."""

import warnings

import meshio
import numpy as np
import pytest
from patchwork import blocks, cube, joined, polar, shuffled, star
from support import ROOT, assert_same_history, first_iterate, iterates

import thbcore
from thbcore.adaptivity.loop.causes import notes_on

pytestmark = pytest.mark.filterwarnings("ignore:the (map is degenerate|estimator is left empty)")
FILES = ROOT.parent / "shared" / "geometry"
TWO = blocks([0, 1, 2], [0, 1])


def verdicts(run):
    return {entry["status"] for entry in thbcore.verify(run.path)["statements"].values()}


@pytest.mark.skipif(not FILES.is_dir(), reason="the peers' files are not part of this project")
@pytest.mark.parametrize(
    ("name", "keys", "counts", "energy", "estimator"),
    [
        ("ldomain.xml", {}, (3, 2, 12, 16), 2.1164983709e-01, 3.4716939496e-01),
        ("geo_Lshaped_mp_b.txt", {}, (3, 2, 12, 16), 2.1164983709e-01, 3.4716939496e-01),
        ("geo_curvedL_3patches.txt", {}, (3, 2, 12, 16), 1.5208226751e-01, 2.8717951625e-01),
        ("square_with_disk.xml", {}, (5, 8, 20, 40), 8.9722235107, 5.8007534297),
        ("yeti_mp2.xml", {}, (21, 24, 400, 496), 1.1602239284e-01, 3.6483778807e-02),
        ("geo_2cubesf.txt", {}, (2, 1, 32, 40), 1.9722652925e-02, 1.3750837763e-01),
        ("geo_fichera.txt", {}, (7, 9, 56, 98), 3.9090038639e-01, 5.7288734158e-01),
        ("fichera.xml", {}, (7, 9, 56, 98), 3.9090038639e-01, 5.7288734158e-01),
        ("geo_twisted_pipe_mp.txt", {}, (3, 2, 192, 224), 3.6079532425e-02, 7.5877583630e-02),
        ("backstep2D-4.g2", {}, (4, 3, 16, 22), 2.9562845436e-01, 3.5347194464e-01),
        ("quarter-disk-9patch.g2", {}, (9, 12, 36, 64), 1.4392812501e-01, 5.2610737686e-02),
        ("annulus3D.g2", {}, (1, 0, 16, 20), 1.9434492009e00, 3.4747887464e00),
        ("ring.mat", {}, (1, 0, 4, 4), 1.3997519523e-01, 4.0246439148e-01),
        (
            "geo_Lshaped_mp_b.txt",
            {"neumann": {"sides": [4, 6]}},
            (3, 2, 12, 23),
            0.43846435697,
            0.41245836787,
        ),
        (
            "cylinder.xml",
            {"interfaces": [[[1, 1], [1, 2]]]},
            (1, 1, 32, 48),
            0.16222692346,
            0.85445770735,
        ),
    ],
)
def test_files_of_the_peers(name, keys, counts, energy, estimator):
    geometry = {"file": str(FILES / name), "interfaces": keys.get("interfaces")}
    problem = {"geometry": geometry, "source": 1, "neumann": keys.get("neumann")}
    found = first_iterate(problem=problem, elements=2, quadrature=4)
    solution, domain = found.solution, found.solution.case.problem.domain
    assert (
        len(domain.patches),
        len(domain.interfaces),
        len(solution.mesh),
        solution.dofs,
    ) == counts
    assert (solution.energy, found.estimator) == pytest.approx((energy, estimator), rel=1e-5)


@pytest.mark.parametrize(
    ("patches", "problem"),
    [
        (blocks([0, 1, 1.5, 4]), {"solution": "abs(x-1.2)^2.5", "reaction": 1}),
        (star(5), {"solution": "exp(-30*((x-0.1)^2+y^2))", "convection": ["1", "x"]}),
        (star(3), {"source": "1+5*(x+y/3>0.2)", "diffusion": [["2+x", 0.3], [0.3, 1]]}),
        (star(3, 1.0), {"source": "1+x+z"}),
    ],
)
def test_turning_mirroring_and_renumbering_change_no_history(stored, patches, problem):
    stop = {"max_iterations": 4}
    runs = [
        stored(
            f"{n}.h5",
            problem=problem | {"geometry": shuffled(patches, n)},
            elements=2,
            reference=False,
            stop=stop,
        )
        for n in range(2)
    ]
    a, b = (
        run.history()[["elements", "dofs", "marked", "energy", "error", "estimator"]]
        for run in runs
    )
    np.testing.assert_allclose(a, b, rtol=1e-4)
    assert "fails" not in verdicts(runs[0])


def test_a_point_is_refined_on_all_patches_that_touch_it():
    lines, problem = ([0, 1, 2], [0, 1, 2]), {"source": 1}
    step = {"point": [1, 1], "times": 5}
    one = first_iterate(problem=problem | {"geometry": joined(*lines)}, refine=step)
    four = first_iterate(
        problem=problem | {"geometry": {"patches": blocks(*lines)}}, refine=step | {"patch": 1}
    )
    assert (four.solution.dofs, four.estimator) == pytest.approx((one.solution.dofs, one.estimator))


@pytest.mark.parametrize("height", [None, 2])
def test_the_polar_disk(stored, height):
    geometry = {"patches": [polar(1.5, height=height)], "interfaces": [[[1, 3], [1, 4]]]}
    problem = {"geometry": geometry, "source": 1, "neumann": {"sides": [5, 6]} if height else None}
    run = stored(problem=problem, elements=1, stop={"max_iterations": 2})
    np.testing.assert_allclose(run.columns["energy"], np.pi * 1.5**4 / 8 * (height or 1), rtol=1e-6)
    assert "fails" not in verdicts(run) and not any("coincide" in note for note in run.notes)


def test_a_collapsed_side_on_the_boundary_is_no_pole():
    half = {"patches": [polar(quarters=[0]), polar(quarters=[1])]}
    solution = first_iterate(problem={"geometry": half, "source": 1}).solution
    assert abs(solution.value([0, 0.5], patch=1)) < 1e-15


def gismo(squares, multipatch):
    line = '<Basis type="BSplineBasis"><KnotVector degree="1">0 0 1 1</KnotVector></Basis>'
    geometries = "".join(
        f'<Geometry type="TensorBSpline2" id="{n}"><Basis type="TensorBSplineBasis2">{line * 2}'
        f'</Basis><coefs geoDim="2">{x} 0 {x + 1} 0 {x} 1 {x + 1} 1</coefs></Geometry>'
        for n, x in squares.items()
    )
    return f"<xml>{geometries}<MultiPatch>{multipatch}</MultiPatch></xml>"


def geopdes(squares, records):
    patches = "".join(
        f"PATCH\n1 1\n2 2\n0 0 1 1\n0 0 1 1\n{x} {x + 1} {x} {x + 1}\n0 0 1 1\n1 1 1 1\n"
        for x in squares
    )
    return f"2 2 {len(squares)} 1 1\n{patches}{records}"


@pytest.mark.parametrize(
    "text",
    [
        gismo(
            {9: 3, 500: 50, 7: 0, 4: 1, 8: 2},
            '<patches type="id_index">7 4 8 9</patches><interfaces>7 2 4 1 0 1 1 1</interfaces>'
            '<boundary>8 2</boundary><boundary name="top">7 4 9 4</boundary>',
        ),
        geopdes(
            [0, 1, 2, 3],
            "INTERFACE\n1 2\n2 1\n1\nSUBDOMAIN\n1 2 3 4\nBOUNDARY\n1\n3 2\ntop\n2\n1 4\n4 4\n",
        ),
    ],
    ids=["G+Smo", "GeoPDEs"],
)
def test_a_file_with_one_interface_listed_one_left_out_and_one_a_boundary(tmp_path, text):
    (tmp_path / "row").write_text(text)
    case = thbcore.make_case(
        problem={"geometry": str(tmp_path / "row"), "source": 1, "neumann": {"sides": 2}}
    )
    assert case.problem.domain.interfaces == (((1, 2), (2, 1)), ((2, 2), (3, 1)))
    assert case.problem.neumann.sides == ((1, 4), (4, 4))
    assert thbcore.make_case(**case.as_mapping()) == case


def test_a_thb_map_beside_a_plain_one():
    thb = cube([[0, 0], [1, 0], [0, 1], [1, 1]])
    thb |= {
        "boxes": [[1, 0, 0, 2, 2]],
        "control_points": [[x, y] for y in (0, 0.5, 1) for x in (0, 0.4 + y * (1 - y), 1)],
    }
    problem = {"geometry": {"patches": [thb, TWO[1]]}, "solution": "1+x+2*y"}
    assert first_iterate(problem=problem, elements=1).error < 1e-12


@pytest.mark.long
def test_the_slit_meets_every_statement_and_resumes(cli, stored):
    run = stored(problem="slit", theta=0.7, stop={"max_dofs": 2500})
    late = run.history().query("dofs > 600")
    assert -np.polyfit(np.log(late.dofs), np.log(late.error), 1)[0] > 0.95
    assert verdicts(run) == {"holds"} and not run.notes
    short = stored("short.h5", problem="slit", theta=0.7, stop={"max_dofs": 1500})
    assert_same_history(thbcore.run(run.case, short.path, resume=True), run, rtol=1e-6)
    assert (
        cli("export", run.path, "-o", "a.vtu").status
        == cli("plot", run.path, "-o", "a.png").status
        == 0
    )
    assert set(meshio.read("a.vtu").cell_data["patch"][0]) == {1, 2, 3, 4}


def test_kellogg_solves_its_problem():
    """Its energy is known from the literature, to six digits."""
    for found in iterates(problem="kellogg", stop={"max_iterations": 2}):
        assert np.isfinite(found.estimator) and found.error > 0.3
    zero = thbcore.Spline(
        found.solution.case, found.solution.space, 0 * found.solution.coefficients
    )
    assert thbcore.true_error(zero) == pytest.approx(0.565012, rel=1e-4)


def test_errors_from_a_reference_solution(stored):
    geometry = shuffled(blocks([-1, 0, 1], [-1, 0, 1])[:3], 0)
    shown = (
        stored(problem={"geometry": geometry, "source": 1}, stop={"max_dofs": 400})
        .history()
        .dropna(subset="error")
    )
    assert len(shown) > 5
    np.testing.assert_allclose(shown.error, np.sqrt(0.214075803 - shown.energy), rtol=0.02)


def test_values_on_the_two_banks_of_a_slit():
    problem = {"geometry": "slit", "solution": "x^2*((patch==1) - (patch==4))"}
    solution = first_iterate(problem=problem).solution
    assert solution.value([[0.5, 0]] * 2, physical=True, patch=[1, 4]) == pytest.approx(
        [0.25, -0.25]
    )
    assert list(solution.patch_of([[0.5, 1e-9], [0.5, -1e-9], [-0.2, 0.3]])) == [1, 4, 2]
    with pytest.raises(thbcore.InputError, match="need a `patch`"):
        solution.value([0.5, 0.5])


def moved(patch, shift):
    return patch | {"control_points": (np.array(patch["control_points"]) + shift).tolist()}


@pytest.mark.parametrize(
    ("patches", "problem", "words"),
    [
        (
            [TWO[0], moved(TWO[1], [1e-3, 0])],
            {},
            ["side 2 of patch 1 and side 1 of patch 2 miss", "2 pieces"],
        ),
        ([TWO[0], moved(TWO[1], [1, 0])], {}, ["2 pieces"]),
        ([TWO[0], moved(TWO[1], [5e-7, 0])], {"solution": "sin(x+y)", "source": None}, []),
        ([TWO[0], moved(TWO[1], [5e-7, 0])], {"dirichlet": "sin(x+y)"}, []),
        (TWO, {"solution": "x+patch", "source": None}, ["solution jumps near (1, "]),
        (TWO, {"solution": "x", "source": None, "diffusion": "patch"}, ["flux jumps near (1, "]),
        (TWO, {"solution": "(x-1)/patch", "source": None, "diffusion": "patch"}, []),
        (blocks([0, 1, 2], [0, 1e-7, 2e-7]), {}, []),
        (TWO, {"dirichlet": "patch"}, ["Dirichlet data jump at (1, "]),
        (TWO, {"diffusion": "1+(x>1)"}, []),
        (TWO, {"diffusion": "1+(x>1.4)"}, ["diffusion jumps near (1.4"]),
    ],
)
def test_warnings(patches, problem, words):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        thbcore.adapt(
            thbcore.make_case(problem={"geometry": {"patches": patches}, "source": 1} | problem)
        )
    assert len(said) == len(words) and all(
        w in str(s.message) for w, s in zip(words, said, strict=True)
    )


@pytest.mark.parametrize(
    ("geometry", "keys", "words"),
    [
        (
            {"patches": [TWO[0], moved(TWO[1], [0.25, 0])], "interfaces": [[[1, 2], [2, 1]]]},
            {},
            ["side 2 of patch 1", "gap of 0.25"],
        ),
        ({"patches": [TWO[0], *blocks([1, 2], [0, 0.5, 1])]}, {}, ["side 2 of patch 1", "in part"]),
        ({"patches": [TWO[0], moved(TWO[1], [0, 0.97])]}, {}, ["side 1 of patch 2", "in part"]),
        (
            {"patches": blocks([0, 1], [0, 1], [0, 1]) + blocks([1, 2], [0, 0.3], [0, 0.3])},
            {},
            ["in part"],
        ),
        ({"patches": [*TWO, TWO[0]]}, {}, ["of patch 1", "of patch 3", "given twice"]),
        (
            {"patches": TWO, "interfaces": [[[1, 2], [2, 1]], [[1, 2], [2, 2]]]},
            {},
            ["side 2 of patch 1 is glued twice"],
        ),
        ({"patches": TWO, "interfaces": [[[1, 2], [3, 1]]]}, {}, ["no patch 3"]),
        ({"patches": TWO, "interfaces": [[1, 2], [2, 1]]}, {}, ["[[patch, side], [patch, side]]"]),
        ({"patches": TWO}, {"neumann": {"sides": [[1, 2]]}}, ["side 2 of patch 1", "interface"]),
        ({"patches": TWO}, {"neumann": {"sides": [[2, 5]]}}, ["patch 2 has no side 5"]),
        ({"patches": TWO}, {"neumann": {"sides": [2, 2]}}, ["[[patch, side]]"]),
        (
            {"patches": TWO, "interfaces": []},
            {"neumann": {"sides": [[2, n] for n in range(1, 5)]}},
            ["piece of patch 2", "must balance"],
        ),
        ({"patches": [TWO[0], cube([[1, 0], [2, 0], [2, 1], [1, 1]])]}, {}, ["folds", "patch 2"]),
        ({"patches": [TWO[0], cube([[0], [1]])]}, {}, ["patch 2 has 1 parameters"]),
        ({"patches": []}, {}, ["either"]),
    ],
)
def test_bad_domains(geometry, keys, words):
    with pytest.raises(thbcore.InputError) as error:
        thbcore.make_case(problem={"geometry": geometry, "source": 1} | keys)
    assert all(word in str(error.value) for word in words), error.value


def test_degrees_must_agree_along_an_interface():
    turned = {"patches": [TWO[0], cube([[1, 0], [1, 1], [2, 0], [2, 1]])]}
    assert first_iterate(problem={"geometry": {"patches": TWO}, "source": 1}, degree=[2, 3])
    with pytest.raises(
        thbcore.InputError, match="degree: .* side 2 of patch 1 and side 3 of patch 2"
    ):
        thbcore.make_case(problem={"geometry": turned, "source": 1}, degree=[2, 3])


@pytest.mark.parametrize(
    "problem",
    [
        "slit",
        "fichera",
        {"source": 1, "geometry": {"patches": [cube([[0], [1]]), cube([[2], [1]])]}},
    ],
)
def test_a_domain_is_drawn_before_any_solve(cli, case_file, tmp_path, problem):
    assert cli("plot", case_file(problem=problem), "-o", "domain.svg").status == 0
    assert (tmp_path / "domain.svg").stat().st_size > 5000


@pytest.mark.parametrize("thickness", [1e-4, 1e-9])
@pytest.mark.parametrize("dim", [2, 3])
def test_thin_layers_are_glued_like_any_other(dim, thickness):
    patches = blocks([0, 1, 2], *[[0, 1]] * (dim - 2), [-1, 0, thickness, 2 * thickness])
    rotation = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]
    for patch in patches:
        patch["control_points"] = np.dot(patch["control_points"], rotation) + 0.3
    case = thbcore.make_case(problem={"geometry": {"patches": patches}, "source": 1})
    assert len(case.problem.domain.interfaces) == 7 and not notes_on(case)
