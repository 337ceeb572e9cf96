"""Shapes are exact and well cut, and their sides have the right names."""

import meshio
import numpy as np
import polygons
import pytest
from support import checked_run

import thbcore
from thbcore.output.figures.domain import domain_figure
from thbcore.splines.geometry.polygons import quadrilaterals
from thbcore.studies.names import digest

PI = np.pi
# Each shape with its area, and for each side its length and a function that vanishes on it.
SHAPES = [
    (
        {"shape": "box", "from": [1, 3], "to": [-1, 2]},
        2,
        {"left": (1, "x+1"), "right": (1, "x-1"), "bottom": (2, "y-2"), "top": (2, "y-3")},
    ),
    ({"shape": "disk", "radius": 3}, 9 * PI, {"arc": (6 * PI, "r-3")}),
    *(
        (
            {"shape": "sector", "angle": angle, "radius": 2},
            2 * angle,
            {"start": (2, "phi"), "arc": (2 * angle, "r-2"), "end": (2, f"phi-{angle}")},
        )
        for angle in (0.5, PI / 2, PI, 4.0, 2 * PI)
    ),
    (
        {"shape": "annulus", "inner": 0.9, "outer": 1},
        0.19 * PI,
        {"inner": (1.8 * PI, "r-0.9"), "outer": (2 * PI, "r-1")},
    ),
    (
        {"shape": "annulus", "inner": 0.1, "outer": 1, "angle": "2pi"},
        0.99 * PI,
        {"inner": (0.2 * PI, "r-0.1"), "outer": (2 * PI, "r-1")}
        | {"start": (0.9, "phi"), "end": (0.9, "phi-2pi")},
    ),
    *(
        (
            {"shape": "plate_with_hole", "size": size, "radius": 1},
            size**2 - PI / 4,
            {"hole": (PI / 2, "r-1"), "left": (size - 1, "x"), "right": (size, f"x-{size}")}
            | {"bottom": (size - 1, "y"), "top": (size, f"y-{size}")},
        )
        for size in (2, 4, 20)
    ),
    (
        {"shape": "polygon", "vertices": [[0, 0], [0, 4], [3, 0], [1, 0]]},
        6,
        {"edge1": (4, "x"), "edge2": (5, "4x+3y-12"), "edge3": (2, "y"), "edge4": (1, "y")},
    ),
]


def measure(case, **where):
    return thbcore.integrate(lambda at: 1, case, thbcore.first_mesh(case), **where).sum()


def distortion(case):
    """The largest condition number of the map's Jacobian, by differences on a lattice."""
    spline, worst = thbcore.solve(case, thbcore.first_mesh(case)), 0
    points = np.stack(np.meshgrid(*[np.linspace(0, 1 - 1e-6, 4)] * 2), axis=-1).reshape(-1, 2)
    for patch in range(1, len(case.problem.domain.patches) + 1):
        at, *moved = (spline.position(points + s, patch=patch) for s in 1e-6 * np.eye(3, 2, -1))
        worst = max(worst, np.linalg.cond(np.stack(moved - at, axis=-1)).max())
    return worst


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("shape", "area", "sides"), SHAPES, ids=lambda v: str(v)[10:40])
def test_areas_sides_and_distortion(shape, area, sides):
    fluxes = [{"sides": name, "flux": level} for name, (_, level) in sides.items()]
    problem = {"geometry": shape, "source": 1, "reaction": 1, "neumann": fluxes}
    case = thbcore.make_case(problem=problem, elements=2)
    assert [name for name, _ in case.problem.side_names] == list(sides)
    assert measure(case) == pytest.approx(area, rel=1e-8)
    for name, (length, _) in sides.items():
        assert measure(case, sides=name) == pytest.approx(length, rel=1e-8)
    mesh = thbcore.first_mesh(case)
    assert thbcore.integrate(lambda at: 1 + at.flux, case, mesh, on="neumann").sum() == (
        pytest.approx(sum(length for length, _ in sides.values()), rel=1e-8)
    )
    assert distortion(case) < 7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", [0, 1, 6, 10, 12])
def test_solids(index):
    shape, area, sides = SHAPES[index]
    problem = {"geometry": shape | {"height": 2}, "source": 0, "neumann": {"sides": "others"}}
    problem["dirichlet"] = [{"sides": "back", "value": 1}, {"sides": "front", "value": 7}]
    case = thbcore.make_case(problem=problem, elements=1)
    solution = next(thbcore.adapt(case)).solution
    assert solution.energy == pytest.approx(3**2 * 2 * area, rel=1e-6)
    name, (length, _) = next(iter(sides.items()))
    assert measure(case, sides=name) == pytest.approx(2 * length, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "energy"),
    [
        ("geometry: {shape: disk, radius: 2}\n  source: 1", PI * 2**4 / 8),
        (
            "geometry: {shape: polygon, vertices: [[0, 0], [a, 0], [a/2, a√3/2]]}\n"
            "  source: 1\n  define: {a: 2}",
            3**0.5 * 2**4 / 320,
        ),
        *(
            (
                "geometry: {shape: sector, angle: ω}\n  solution: r^(π/ω) sin(πφ/ω)\n"
                f"  define: {{ω: {angle}}}",
                PI / 2,
            )
            for angle in ("2π/3", "3π/2", "2π")
        ),
    ],
    ids=["disk", "triangle", "sector", "re-entrant", "slit"],
)
@pytest.mark.filterwarnings("error")
def test_known_energies(tmp_path, text, energy):
    (tmp_path / "case.yaml").write_text(f"problem:\n  {text}\nstop: {{max_dofs: 800}}", "utf-8")
    *_, last = thbcore.adapt(thbcore.load_case(tmp_path / "case.yaml"))
    assert last.solution.energy == pytest.approx(energy, rel=1e-5)


MOTZ = """problem:
  geometry: {shape: polygon, vertices: [[-1, 0], [0, 0], [1, 0], [1, 1], [-1, 1]]}
  source: 0
  dirichlet: [{sides: edge1, value: 0}, {sides: edge3, value: 500}]
  neumann: {sides: others}
degree: 3
stop: {max_dofs: 1500}
"""


@pytest.mark.filterwarnings("error")
def test_motz(tmp_path):
    (tmp_path / "motz.yaml").write_text(MOTZ)
    *_, last = thbcore.adapt(thbcore.load_case(tmp_path / "motz.yaml"))
    radius, angles = 0.4, (np.arange(200) + 0.5) * PI / 200
    points = radius * np.transpose([np.cos(angles), np.sin(angles)])
    values, powers = last.solution.value(points, physical=True), np.arange(3) + 0.5
    coefficients = 2 * np.mean(values * np.cos(np.outer(powers, angles)), axis=1) / radius**powers
    published = [401.162453745234, 87.6559201950879, 17.2379150794468]
    assert coefficients == pytest.approx(published, abs=5e-3)


def test_the_statements_hold_on_a_slit_disk(tmp_path):
    problem = {"geometry": {"shape": "sector", "angle": "2pi"}, "solution": "√r (1-r^2) sin(phi/2)"}
    run = checked_run(tmp_path, problem=problem, elements=1, stop={"max_iterations": 6})
    assert not run.notes and run.verdicts["contraction"] == "holds"


def test_random_polygons_are_cut_into_good_quadrilaterals():
    for points in map(polygons.random_polygon, range(200)):
        cells = quadrilaterals(list(map(complex, points)))
        corners = np.array([cell.corners for cell in cells])
        edges, outline = np.roll(corners, -1, axis=1) - corners, np.roll(points, -1) - points
        angles = np.degrees(np.angle(-np.roll(edges, 1, axis=1) / edges))
        sharpest = np.degrees(abs(np.angle(-np.roll(outline, 1) / outline))).min()
        assert angles.min() > min(sharpest / 2, 15) and (sharpest < 25 or angles.max() < 165)
        assert sum(map(polygons.area_of, corners)) == pytest.approx(polygons.area_of(points), 1e-12)
        numbers = np.array([cell.edges for cell in cells])
        lengths = [abs(edges[numbers == n]).sum() for n in range(len(points))]
        assert lengths == pytest.approx(abs(outline), rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_runs_on_random_polygons(tmp_path, seed):
    polygons.check(seed, tmp_path)


def test_the_layouts_stay_as_they_were_released():
    def rounded(shape):
        domain = thbcore.make_case(problem={"geometry": shape, "source": 1}).problem.domain
        points = [(np.round(patch.control_points, 7) + 0.0).tolist() for patch in domain.patches]
        return points, domain.interfaces

    shapes = [shape for shape, _, _ in SHAPES]
    shapes += [polygons.as_geometry(polygons.random_polygon(seed)) for seed in range(6)]
    assert digest(list(map(rounded, shapes))) == "6e9d9883"


def polygon(vertices):
    return {"shape": "polygon", "vertices": vertices}


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "vertices: .* edge1 meets edge3 at .0.5, 0.5."),
        (polygon([[0, 0], [2, 0], [2, 1], [1, 0], [0, 1]]), "touches itself: vertex 4"),
        (polygon([[0, 0], [1, 0], [2, 0]]), "touches itself"),
        (polygon([[0, 0], [1, 0], [1, 0], [0, 1]]), "vertices 2 and 3 coincide"),
        (polygon([[0, 0], [1, 0]]), "3 to 500"),
        (polygon(["(0", "0)"]), "vertices"),
        ({"shape": "annulus", "inner": 2, "outer": 1}, "inner: it must be below the outer radius"),
        ({"shape": "plate_with_hole", "size": 1, "radius": 1}, "radius: it must be below"),
        ({"shape": "sector", "angle": 270}, "angle: .* radians"),
        ({"shape": "sector", "angle": "a"}, "angle: 'a' must be a constant"),
        ({"shape": "sector", "angle": "omega"}, "angle: .*omega"),
        ({"shape": "sector"}, "angle: this key is required"),
        ({"shape": "disc"}, "did you mean 'disk'"),
        ({"shape": "disk", "centre": [1, 1]}, "unknown key 'centre'"),
        ({"shape": "box", "from": [0, 0], "to": [1, 0]}, "width 0 in direction 2"),
        ({"shape": "box", "to": [1, 1, 1], "height": 1}, "height"),
        ({"shape": "box", "periodic": True}, "periodic sides are not offered"),
        ({"shape": "box", "interfaces": [[[1, 1], [1, 2]]]}, "periodic sides are not offered"),
        (
            {"patches": [thbcore.make_case(problem="sine").as_mapping()["problem"]["geometry"]]}
            | {"interfaces": [[[1, 1], [1, 2]]]},
            "periodic sides are not offered",
        ),
    ],
)
def test_refusals(geometry, words):
    with pytest.raises(thbcore.InputError, match=f"problem.geometry: .*{words}"):
        thbcore.make_case(problem={"geometry": geometry, "source": 1, "define": {"a": "2x"}})


def test_the_picture_has_the_names_and_each_bank_of_a_slit_its_own():
    case = thbcore.make_case(problem={"geometry": {"shape": "sector", "angle": "2pi"}, "source": 1})
    labels = {text.get_text(): text for text in domain_figure(case).axes[0].texts}
    assert labels["start"].get_position()[1] > 0 > labels["end"].get_position()[1]
    assert np.hypot(*labels["arc"].xy) == pytest.approx(1)


def test_each_bank_of_a_slit_is_exported_with_its_own_error(cli, stored):
    problem = {"geometry": {"shape": "sector", "angle": "2pi"}, "solution": "r^2 phi"}
    assert (
        cli(
            "export", stored(problem=problem, stop={"max_iterations": 1}).path, "-o", "a.vtu"
        ).status
        == 0
    )
    data = meshio.read("a.vtu").point_data
    assert abs(data["error"]).max() < 1e-2 and data["solution"].max() == pytest.approx(2 * PI, 1e-3)
