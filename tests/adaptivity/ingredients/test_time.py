"""Loops over time: data that move, and the moving heat source of the gallery."""

import runpy

import numpy as np
import pytest
from support import ROOT

import thbcore

EXAMPLE = str(ROOT / "examples" / "gallery" / "moving_source.py")
MOVING = {
    "scalar": {
        "geometry": "ring",
        "diffusion": "1 + t x^2",
        "source": "sin(t y)",
        "dirichlet": "t",
    },
    "elastic": {
        "geometry": "lshape",
        "elasticity": {"young": "1 + t x^2", "poisson": 0.3, "plane": "stress"},
        "source": ["t", 0],
        "neumann": {"sides": 1, "flux": ["t y", 0]},
    },
    "nonlinear": {"equation": {"flux": ["(1 + t u^2) u_x", "u_y"]}, "source": "10 t"},
}


def at_time(name, t):
    return thbcore.make_case(problem=MOVING[name] | {"define": {"t": t}}, elements=2)


@pytest.mark.parametrize("name", MOVING)
def test_splines_of_an_earlier_time_bring_none_of_their_data(name):
    earlier, later = at_time(name, 1), at_time(name, 1).with_values(T=np.float64(2))
    assert later == at_time(name, 2.0)
    old = thbcore.solve(earlier, thbcore.first_mesh(earlier))
    stale, mesh = thbcore.estimate(old), thbcore.refine(old.mesh, [0])
    found, expected = thbcore.solve(later, mesh, previous=old), thbcore.solve(later, mesh)
    assert np.allclose(found.coefficients, expected.coefficients, rtol=0, atol=1e-6)
    assert np.allclose(thbcore.estimate(found), thbcore.estimate(expected), rtol=1e-4)
    moved = thbcore.estimate(thbcore.project(old, old.space, later))
    assert np.allclose(moved, thbcore.estimate(thbcore.Spline(later, old.space, old.coefficients)))
    assert not np.allclose(moved, stale, rtol=0.01)


def test_a_form_reads_the_data_of_its_case_and_not_of_its_splines():
    earlier, later = at_time("nonlinear", 1), at_time("nonlinear", 2)
    mesh = thbcore.first_mesh(earlier)
    one = thbcore.quasi_interpolate(earlier, thbcore.Space(thbcore.subdivided(mesh)), lambda x: 1)
    for case, source in ((earlier, 10), (later, 20), (earlier, 10)):
        found = thbcore.integrate(lambda at: at.source * at.one, case, mesh, one=one)
        assert found.sum() == pytest.approx(source, rel=1e-13)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": 2}, "a: the geometry uses it"),
        ({"b": 2}, "b: the geometry uses it"),
        ({"s": 2}, "s: it is not under `define`"),
        ({"t": np.nan}, "t: .*finite"),
    ],
)
def test_values_that_cannot_change_are_refused(values, message):
    define = {"a": 1, "b": "2a", "f": "t x", "t": 0}
    problem = {"geometry": {"shape": "disk", "radius": "1e0b"}, "source": "f", "define": define}
    with pytest.raises(thbcore.InputError, match=message):
        thbcore.make_case(problem=problem).with_values(**values)


def test_a_value_that_the_geometry_uses_makes_another_domain():
    problem = {"geometry": {"shape": "disk", "radius": "1 + t"}, "source": 1}
    small, large = (thbcore.make_case(problem=problem | {"define": {"t": t}}) for t in (0, 1))
    U = thbcore.solve(small, thbcore.first_mesh(small))
    assert thbcore.integrate(lambda at: 1, large, U.mesh).sum() == pytest.approx(4 * np.pi)
    with pytest.raises(thbcore.InputError, match="another geometry"):
        thbcore.integrate(lambda at: at.U, large, U.mesh, U=U)


@pytest.mark.long
def test_the_example_has_the_order_of_backward_euler():
    """The solution is u = 100 t exp(-100 s²), where s is the distance from (0.4 + 20 t, 0.5)."""
    squared = "((x - 0.4 - 20t)^2 + (y - 0.5)^2)"
    rate, laplacian = "1 + 4000 t (x - 0.4 - 20t)", f"t (40000*{squared} - 400)"
    source = f"100 exp(-100*{squared}) * ({rate} - {laplacian})"

    def squared_error(at):
        return (at.U - np.exp(-100 * ((at.x[0] - 0.6) ** 2 + (at.x[1] - 0.5) ** 2))) ** 2

    evolve, errors = runpy.run_path(EXAMPLE)["evolve"], []
    for steps in (8, 16, 32):
        *_, U = evolve(source, np.linspace(0, 0.01, steps + 1), tolerance=0.003)
        errors.append(thbcore.integrate(squared_error, U.case, U.mesh, U=U).sum() ** 0.5)
    assert -np.diff(np.log2(errors)) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.long
def test_the_unknowns_stay_bounded_as_the_source_travels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = [U for _, U in runpy.run_path(EXAMPLE, run_name="__main__")["steps"]]
    assert (tmp_path / "moving_source.png").is_file()
    dofs, visited = [U.dofs for U in steps], steps[0].mesh
    for U in steps:
        visited = thbcore.overlay(visited, U.mesh)
    assert max(dofs[20:]) < 1.1 * max(dofs[:20]) and max(dofs) < 600
    assert len(visited) > 4 * max(len(U.mesh) for U in steps)
