"""`plot`, `export`, and the commands that only print."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from support import RING_GEOMETRY
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import thbcore
from thbcore.output.figures import saving, style
from thbcore.output.figures.surface import surface_of
from thbcore.runs.inputs.catalogue import CATALOGUE

MIRRORED_RING = RING_GEOMETRY | {
    "control_points": [p[::-1] for p in RING_GEOMETRY["control_points"]]
}
SOLID_RING = CATALOGUE["ring"].in_dimension(3)["geometry"]


def read_vtk(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize(
    ("geometry", "dim", "flipped"),
    [
        ("box", 1, False),
        (RING_GEOMETRY, 2, False),
        (MIRRORED_RING, 2, True),
        (SOLID_RING, 3, False),
    ],
)
def test_vtk_interpolates_the_curved_elements_and_the_solution(cli, stored, geometry, dim, flipped):
    run = stored(
        problem={"geometry": geometry, "solution": "sin(3*x)"}, dim=dim, stop={"max_iterations": 3}
    )
    assert cli("export", run.path, "-o", "out.vtu", "--iteration", 1).status == 0
    grid, spline = read_vtk("out.vtu"), run.solution(1)

    def field(data, name):
        return vtk_to_numpy(data.GetArray(name))

    cells, points = grid.GetCellData(), grid.GetPointData()
    np.testing.assert_array_equal(field(cells, "level"), spline.mesh.level)
    np.testing.assert_array_equal(field(cells, "indicator"), run.indicators(1))
    assert np.linalg.norm(field(cells, "energy_error")) == pytest.approx(run.columns["error"][1])
    exact = np.sin(3 * vtk_to_numpy(grid.GetPoints().GetData())[:, 0])
    np.testing.assert_allclose(
        field(points, "solution") + field(points, "error"), exact, atol=1e-13
    )

    low, high = spline.mesh.bounds()
    local = np.array([0.3, 0.6, 0.85])
    for element in (0, len(low) - 1):
        cell, x = grid.GetCell(element), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.7 if flipped else 0.3, 0.6, 0.85], x, weights)
        parameter = low[element] + (high - low)[element] * local[:dim]
        np.testing.assert_allclose(x[:dim], spline.position(parameter)[0], atol=1e-5)
        values = field(points, "solution")[[cell.GetPointId(n) for n in range(len(weights))]]
        assert values @ weights == pytest.approx(spline.value(parameter)[0], abs=1e-12)


def test_vtk_errors_from_a_reference_solution(cli, stored):
    run = stored(problem="constant_load", stop={"max_dofs": 100})
    assert cli("export", run.path, "-o", "out.vtu", "--iteration", 0).status == 0
    errors = vtk_to_numpy(read_vtk("out.vtu").GetCellData().GetArray("energy_error"))
    assert np.linalg.norm(errors) == pytest.approx(run.columns["error"][0], rel=0.01)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_plot_in_every_dimension(cli, stored, dim):
    problem = {"name": r"$\bad{$ 温", "source": "x"}
    run = stored(problem=problem, dim=dim, elements=2, reference=False, stop={"max_iterations": 2})
    assert cli("plot", run.path, "-o", "a.png").status == 0
    assert np.ptp(imread("a.png")[:, :, :3], axis=2).mean() > 0.005  # there is colour in it


def test_plot_formats_and_refusals(cli, stored, tmp_path):
    run = stored(problem={"source": 0})
    for name, mark in (("a.pdf", b"%PDF"), ("a.SVG", b"<svg")):
        assert cli("plot", run.path, "-o", name)[::2] == (0, "")
        assert mark in (tmp_path / name).read_bytes()[:400]
    assert cli("plot", run.path, "-o", "a.doc").refused("a.doc", ".png")
    assert cli("plot", run.path, "-o", "a.png", "--iteration", 7).refused("iteration 7")
    assert cli("export", run.path, "-o", run.path).refused(".vtu")


def test_drawn_elements_have_curved_edges(stored):
    outlines = surface_of(stored(problem="ring", stop={"max_iterations": 1}).solution()).outlines()
    x, y = outlines.T
    area = abs((x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0)).sum() / 2
    assert area == pytest.approx(3 * np.pi / 4, rel=1e-3)


def test_the_catalogue_is_listed(cli):
    names = [line.split()[0] for line in cli("problems").out.splitlines()[1:]]
    assert names == "sine peak layer corner edge lshape ring constant_load".split() + [
        *("slit", "kellogg", "fichera", "reaction_layer", "convection_layer")
    ]


def test_the_table_loads_no_heavy_library(stored):
    run = stored(problem="sine", stop={"max_iterations": 1})
    code = "import sys, thbcore.cli; thbcore.cli.main(['table', sys.argv[1]]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, run.path], text=True).split()
    assert "h5py" in loaded and not {"numba", "scipy", "pandas", "sympy", "matplotlib"} & set(
        loaded
    )


def test_every_public_name_loads():
    assert [getattr(thbcore, name).__name__ for name in thbcore.__all__] == thbcore.__all__


def test_the_png_of_a_chart_shows_what_matplotlib_would_draw(tmp_path):
    figure = style.PrintFigure((3, 2))
    figure.add_axes((0.2, 0.2, 0.7, 0.7)).plot([0, 1], [0, 1], color="red", linewidth=20)
    saving.publish(figure, tmp_path, "chart")
    saving.save(figure, tmp_path / "drawn.png")
    published, drawn = (imread(tmp_path / f"{name}.png")[..., :3] for name in ("chart", "drawn"))
    assert np.allclose(published.shape, drawn.shape, atol=1)
    assert abs(published[:300, :450] - drawn).mean() < 0.02 < abs(1 - drawn).mean()


@pytest.mark.parametrize("suffix", ["pdf", "svg", "png"])
def test_a_figure_is_the_same_file_on_another_day(tmp_path, monkeypatch, suffix):
    files = []
    for day in (1, 2):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", str(day * 86400))
        figure = style.PrintFigure((2, 2))
        figure.subplots().plot([0, 1], marker="o")
        saving.save(figure, tmp_path / f"{day}.{suffix}")
        files.append((tmp_path / f"{day}.{suffix}").read_bytes())
    assert files[0] == files[1]
