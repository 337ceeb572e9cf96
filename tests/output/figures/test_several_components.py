"""Pictures and VTK files of an equation with several components, against closed forms."""

import meshio
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from pictures import assert_nothing_is_covered

import thbcore
from thbcore.adaptivity.cases.equation import Equation
from thbcore.equations.elasticity.equation import Elasticity
from thbcore.output.figures.domain import domain_figure
from thbcore.output.figures.fields import add_colour_bar, draw_quantity
from thbcore.output.figures.overview import overview
from thbcore.output.figures.quantities import quantities
from thbcore.output.reports.problems import written_out

LAME = {"lambda": 2, "mu": 3}
STRAIN = LAME | {"plane": "strain"}
ONCE = {"elements": 2, "reference": False, "stop": {"max_iterations": 1}}
# These solutions lie in the space. Each has its displacement and its gradient at points [3, n].
SOLUTIONS = {
    2: (
        ["x^2 + y", "x*y"],
        lambda x, y, z: [x**2 + y, x * y, 0 * z],
        lambda x, y, z: [[2 * x, 1 + 0 * x, 0 * x], [y, x, 0 * x], [0 * x] * 3],
    ),
    3: (
        ["x^2 + y", "x*y + 4*z", "x*z"],
        lambda x, y, z: [x**2 + y, x * y + 4 * z, x * z],
        lambda x, y, z: [[2 * x, 1 + 0 * x, 0 * x], [y, x, 4 + 0 * x], [z, 0 * x, x]],
    ),
}
PULLED = {
    "elasticity": {"young": 100, "poisson": 0.25, "plane": "stress"},
    "source": 0,
    "dirichlet": [
        {"sides": "left", "value": [0, "free"]},
        {"sides": "bottom", "value": ["free", 0]},
    ],
    "neumann": [{"sides": "right", "flux": ["2*nx", "2*ny"]}, {"sides": "top", "flux": 0}],
}


def stress_of(gradient):
    """Hooke's law with LAME, for gradients [3, 3, n]."""
    gradient = np.array(gradient)
    return 3 * (gradient + gradient.swapaxes(0, 1)) + 2 * np.eye(3)[..., None] * np.trace(gradient)


def von_mises(stress):
    deviator = stress - np.eye(3)[..., None] * np.trace(stress) / 3
    return np.sqrt(1.5 * np.square(deviator).sum(axis=(0, 1)))


def exported(cli, run):
    assert cli("export", run.path, "-o", "out.vtu").status == 0
    grid = meshio.read("out.vtu")
    return grid.points.T, {name: rows.T for name, rows in grid.point_data.items()}


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_has_the_displacement_and_the_stresses(cli, stored, dim):
    texts, displacement, gradient = SOLUTIONS[dim]
    problem = {"elasticity": STRAIN if dim == 2 else LAME, "solution": texts}
    points, fields = exported(cli, stored(problem=problem, dim=dim, **ONCE))
    stress = stress_of(gradient(*points))
    expected = {
        "solution": displacement(*points),
        "displacement": displacement(*points),
        "gradient": np.reshape(gradient(*points), (9, -1)),
        "stress": stress[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]],
        "von_mises": von_mises(stress),
        "error": 0 * points,
    }
    assert set(fields) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(fields[name], values, atol=1e-5, err_msg=name)


def test_a_stress_on_the_face_between_two_materials_is_that_of_its_element(cli, stored):
    material = {"young": "where(x < 0.5, 1, 4)", "poisson": 0, "plane": "stress"}
    run = stored(problem=PULLED | {"elasticity": material}, regularity=0, **ONCE)
    np.testing.assert_allclose(exported(cli, run)[1]["stress"][0], 2, atol=1e-6)


def test_vtk_errors_from_a_reference_solution(cli, stored):
    run = stored(problem={"elasticity": STRAIN, "source": [0, -1]}, stop={"max_iterations": 1})
    points, fields = exported(cli, run)
    expected = run.reference().value(points[:2].T) - run.solution().value(points[:2].T)
    np.testing.assert_allclose(fields["error"][:2].T, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "name"),
    [({"eigenvalues": [1, 2]}, "eigenfunction_2"), ({"source": [0, -1], "goal": [1, 0]}, "dual")],
)
def test_the_further_splines_of_a_task_are_exported_and_drawn(cli, stored, keys, name):
    run = stored(problem={"elasticity": STRAIN} | keys, **ONCE)
    (points, fields), spline = exported(cli, run), run.splines()[name]
    np.testing.assert_allclose(fields[name][:2].T, spline.value(points[:2].T), atol=1e-12)
    gradient = np.pad(spline.gradient(points[:2].T), [(0, 0), (0, 1), (0, 1)]).transpose(1, 2, 0)
    np.testing.assert_allclose(
        fields[f"{name}_von_mises"], von_mises(stress_of(gradient)), atol=1e-6
    )
    assert fields[f"{name}_stress"].shape == (6, points.shape[1])
    with thbcore.print_style():
        assert_nothing_is_covered(figure := overview(run, 0))
    assert sum("deformation drawn" in axes.get_xlabel() for axes in figure.axes) == 2


@pytest.mark.parametrize(("dim", "cut"), [(2, None), (3, "z = 0.3")])
def test_draw_spline_shows_the_field_that_is_named(dim, cut):
    texts, displacement, gradient = SOLUTIONS[dim]
    problem = {"elasticity": STRAIN if dim == 2 else LAME, "solution": texts}
    case = thbcore.make_case(problem=problem, dim=dim, elements=2)
    spline = thbcore.solve(case, thbcore.first_mesh(case))
    expected = {
        None: lambda *x: np.linalg.norm(displacement(*x), axis=0),
        "displacement_y": lambda *x: displacement(*x)[1],
        "stress_xy": lambda *x: stress_of(gradient(*x))[0, 1],
        "stress_zz": lambda *x: stress_of(gradient(*x))[2, 2],
        "von Mises": lambda *x: von_mises(stress_of(gradient(*x))),
    }
    for field, exact in expected.items():
        drawn = thbcore.draw_spline(Figure().add_subplot(), spline, cut=cut, field=field)
        corners = np.array([path.vertices for path in drawn.get_paths()])
        x, y = ((corners.min(axis=1) + corners.max(axis=1)) / 2).T
        np.testing.assert_allclose(drawn.get_array(), exact(x, y, 0.3 + 0 * x), atol=0.01)
    with pytest.raises(thbcore.InputError, match="did you mean 'von_mises'"):
        thbcore.draw_spline(Figure().add_subplot(), spline, field="mises")


def test_the_picture_of_a_run_has_the_deformed_shape_and_the_stresses(stored):
    with thbcore.print_style():
        assert_nothing_is_covered(figure := overview(stored(problem=PULLED, **ONCE), 0))
    panels = {axes.get_title(): axes for axes in figure.axes}
    assert list(panels)[4:] == ["von Mises stress", "stress $xx$", "stress $yy$", "stress $xy$"]
    # u = (0.02 x, -0.005 y), and the stress is constant, so its round-off must not show.
    deformed = panels["size of the displacement"]
    corners = np.vstack([path.vertices for path in deformed.collections[0].get_paths()])
    assert deformed.get_xlabel().endswith("drawn × 2")
    np.testing.assert_allclose(corners.max(axis=0), [1.04, 0.99], atol=1e-6)
    for axes in figure.axes[4:]:
        assert np.ptp(axes.collections[0].get_facecolor(), axis=0).max() < 0.02


def test_the_sign_of_a_stress_shows_in_its_colour():
    problem = {"elasticity": STRAIN, "solution": ["x^2 - x/2", 0]}  # σ_xx is from -4 to 12
    case = thbcore.make_case(problem=problem, elements=2)
    spline = thbcore.solve(case, thbcore.first_mesh(case))
    scale, _, _ = draw_quantity(Figure().add_subplot(), spline, quantities(spline)["stress_xx"])
    compressed, unstressed, pulled = (red - blue for red, _, blue, _ in scale.to_rgba([-4, 0, 4]))
    assert compressed < -0.2 and abs(unstressed) < 0.02 and pulled > 0.2


def test_an_equation_that_names_no_fields_shows_each_component(cli, stored, monkeypatch):
    monkeypatch.setattr(Elasticity, "fields", Equation.fields)
    run = stored(problem=PULLED, **ONCE)
    titles = [axes.get_title() for axes in overview(run, 0).axes]
    assert [titles[1], *titles[4:]] == [f"solution $U$, component {n}" for n in (1, 2)]
    assert set(exported(cli, run)[1]) == {"solution", "gradient"}


@pytest.mark.long
def test_a_solid_can_be_drawn_and_cut(cli, stored):
    run = stored(problem={"elasticity": LAME, "source": [0, 0, -1]}, dim=3, **ONCE)
    with thbcore.print_style():
        assert_nothing_is_covered(figure := overview(run, 0))
    assert sum("stress" in axes.get_title() for axes in figure.axes) == 7
    assert cli("plot", run.path, "-o", "a.png", "--slices", 2).status == 0


def test_the_pole_of_a_stress_does_not_take_all_colours():
    problem = {"elasticity": STRAIN, "solution": ["hypot(x, y)^0.3", 0]}
    case = thbcore.make_case(problem=problem, refine=[{"point": [0, 0], "times": 12}])
    spline, axes = thbcore.solve(case, thbcore.first_mesh(case)), Figure().add_subplot()
    scale, _, _ = draw_quantity(axes, spline, quantities(spline)["von_mises"])
    add_colour_bar(axes, scale)
    assert scale.get_clim()[1] < scale.get_array().max() / 10 and scale.colorbar.extend == "max"


def test_the_picture_of_a_case_has_rollers_and_tractions():
    figure = domain_figure(thbcore.make_case(problem=PULLED))
    (axes,), (legend,) = figure.axes, figure.legends
    drawn = {tuple(c.get_edgecolor()[0]): c for c in axes.collections if hasattr(c, "get_segments")}
    middles = {
        handle.get_label(): drawn[to_rgba(handle.get_color())].get_segments()[0][32].tolist()
        for handle in legend.legend_handles
    }
    assert middles == {
        "traction given": [1, 0.5],
        "free": [0.5, 1],
        "roller, $u_{x}$ given": [0, 0.5],
        "roller, $u_{y}$ given": [0.5, 0],
    }
    arrows = axes.collections[-1]
    assert (arrows.X == 1).all() and (arrows.U > 0).all() and np.allclose(arrows.V, 0)


def test_the_report_states_the_equation_and_its_data():
    problem = written_out(thbcore.make_case(problem=PULLED).problem)
    assert problem.equation == "−div σ(u) = f" and "plane stress" in problem.title
    data = {words: formula.striptags() for words, formula in problem.data}
    assert (data["E"], data["ν"], data["on side left: u"]) == ("100", "0.25", "(0, free)")
    assert data["on side right: σ(u) n"] == "(2·nx, 2·ny)"
    assert not any("other sides" in words for words in data)
