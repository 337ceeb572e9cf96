"""Sections of solids, against the areas and the values that geometry gives."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import thbcore
from thbcore.output.figures.cuts import Plane, section
from thbcore.output.figures.overview import overview

SOLID = {"dim": 3, "elements": 2, "refine": [{"point": [0.3, 0.2, 0.4], "patch": 1}]}


def height(geometry):
    """The spline z + x / 2, which lies in the space wherever the map is affine."""
    case = thbcore.make_case(problem={"geometry": geometry, "source": 1}, **SOLID)
    space = thbcore.Space(thbcore.first_mesh(case))
    place = thbcore.Spline(case, space, np.zeros(len(space))).position
    return thbcore.quasi_interpolate(
        case, space, lambda t, **patch: place(t, **patch) @ [0.5, 0, 1]
    )


def area(tiles):
    x, y = tiles.T
    return abs((x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0)).sum() / 2


@pytest.mark.parametrize(
    ("geometry", "plane", "expected"),
    [
        ("box", "z = 0.3", 1),
        ("box", "z = 1/2", 1),  # along faces of elements
        ("box", "x = 1", 1),
        ("box", "0 = y", 1),
        ("box", "x == y", 2**0.5),
        ("box", "x + y + z = 1.5", 3 * 3**0.5 / 4),  # a regular hexagon
        ("fichera", "z = -0.4", 4),
        ("fichera", "z = 0.4", 3),
        ("fichera", "x = y", 3 * 2**0.5),
        ("ring", "z = 0.37", 3 * np.pi / 4),
        ("ring", "x = 0.5", 3.75**0.5 - 0.75**0.5),
    ],
)
def test_the_area_of_a_section(geometry, plane, expected):
    cut = section(height(geometry), Plane.parsed(plane))
    assert area(cut.tiles) == pytest.approx(expected, 1e-3 if geometry == "ring" else 1e-9)


def test_the_values_and_the_edges_of_a_section():
    cut = section(height("fichera"), Plane.parsed("z = 0.4"))
    middles = (cut.tiles.min(axis=1) + cut.tiles.max(axis=1)) / 2
    np.testing.assert_allclose(cut.values, 0.4 + middles[:, 0] / 2, atol=1e-12)
    uniform = section(height("box"), Plane.parsed("z = 0.8"))  # four squares of side 1/2
    assert np.linalg.norm(np.diff(uniform.lines, axis=1), axis=2).sum() == pytest.approx(8)
    drawn = thbcore.draw_spline(Figure().add_subplot(), height("fichera"), cut="z=0.4")
    np.testing.assert_allclose(drawn.get_array(), cut.values)


def test_the_command_cuts_a_solid_and_ficheras_solution_has_colours(cli, stored):
    run = stored(problem="fichera", elements=1, reference=False, stop={"max_iterations": 1})
    colours = overview(run, 0).axes[1].collections[0].get_facecolor()
    assert len(np.unique(colours, axis=0)) > 50
    assert cli("plot", run.path, "-o", "cut.png", "--cut", "z=-0.5", "--cut", "x+y=0").status == 0
    for plane, words in {
        "z=2": "misses the domain",
        "x*y=1": "not the equation of a plane",
        "z": "expected the equation",
    }.items():
        outcome = cli("plot", run.path, "-o", "cut.png", "--cut", plane)
        assert outcome.status == 2 and words in outcome.err
