"""Columns that are formulas, rates or last values, against closed forms and Python's arithmetic."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.mathtext import MathTextParser

import thbcore
from thbcore.output.figures.saving import data_of
from thbcore.studies.offer import column
from thbcore.studies.tables.csv_files import Frames

DOFS = 10 * 2 ** np.arange(12)


@pytest.fixture
def frames():
    """Two runs whose errors are powers of the unknowns. That in L² falls faster after a while."""
    runs = pd.DataFrame({"run": ["a", "b"], "grid.degree": ["2", "3"], "degree": [2, 3]})
    runs["grid.estimator"] = ["residual", "h-h/2"]
    runs = runs.assign(study="s", dofs=DOFS[-1], rate_changing=False, stalled=False)
    rows = runs[["run", "degree"]].merge(pd.DataFrame({"dofs": DOFS}), how="cross")
    rows["error"], rows["nonzeros"] = rows.dofs ** (-rows.degree / 2), 25 * rows.dofs
    rows["error_l2"] = rows.error * np.minimum(1, 5120 / rows.dofs) ** (rows.degree - 2)
    rows = rows.assign(estimator=7 * rows.error, round_off=1e-15, eoc=rows.degree / 2)
    return Frames(runs.assign(norm_name="energy", dim=2), rows)


def table(frames, *columns, **keys):
    return thbcore.study_table(frames, columns=list(columns), **keys)


def test_a_rate_is_that_of_its_own_column(frames):
    found = table(frames, "degree", "rate(error^2)", "rate(nonzeros)", "rate(error_l2)")
    np.testing.assert_allclose(found.frame["rate(error^2)"], [2, 3])
    np.testing.assert_allclose(found.frame["rate(nonzeros)"], [-1, -1])
    assert [row.cells[-1].doubtful for row in found.sheet.rows] == [False, True]
    steps = table(frames, "dofs", "eoc(error_l2)", rows="iterations", where={"degree": 3}, every=5)
    assert steps.frame.dofs.tolist() == [10, 320, 10240, 20480]
    np.testing.assert_allclose(steps.frame["eoc(error_l2)"], [np.nan, 1.5, 1.7, 2.5])


def test_a_formula_of_a_key_is_a_number_and_one_of_a_rate_keeps_its_doubt(frames):
    frames.summary["rate"], frames.summary["rate_changing"] = [1, 1.5], [False, True]
    found = table(frames, "p * error * N^(p/d)", "2rate")
    np.testing.assert_allclose(found.frame.iloc[:, -2:], [[2, 2], [3, 3]])
    assert found.sheet.headings[-2].is_number
    data = pd.read_csv(
        io.StringIO(
            data_of(thbcore.study_figure(frames, x="degree", y="2rate", panels="grid.estimator"))
        )
    )
    assert data.filter(regex="doubted.*rate").to_numpy().tolist() == [[3]]
    assert [row.cells[-1].doubtful for row in found.sheet.rows] == [False, True]


def test_a_table_of_runs_has_the_last_values(frames):
    found = table(frames, "nonzeros", "nonzeros / dofs", "eoc(error_l2)").frame
    np.testing.assert_allclose(found.iloc[:, -3:], [[512000, 25, 1], [512000, 25, 2.5]])


@pytest.mark.parametrize(
    ("columns", "heading"),
    [
        ("dofs error eoc error_l2", "eoc"),
        ("dofs eoc", "eoc"),
        ("dofs error_l2 eoc", "eoc of energy error"),
        ("error error_l2 eoc", "eoc of energy error"),
        ("error^2 eoc", "eoc of energy error"),
        ("error eoc eoc(error_l2)", "eoc of energy error"),
    ],
)
def test_a_plain_eoc_says_whose_it_is(frames, columns, heading):
    sheet = table(frames, *columns.split(), rows="iterations", where={"degree": 2}).sheet
    assert sheet.headings[columns.split().index("eoc")].words == heading


def test_a_figure_of_formulas_with_curves_by_the_estimator(frames):
    keys = {"x": "dofs^(-1/2)", "y": "error^2", "curves": ["grid.estimator", "degree"]}
    data = pd.read_csv(io.StringIO(data_of(thbcore.study_figure(frames, **keys)))).to_numpy()
    np.testing.assert_allclose(data.T, [DOFS**-0.5, DOFS**-2.0, DOFS**-0.5, DOFS**-3.0])


def random_formula(random, depth):
    if not depth:
        return str(random.choice(["error", "Error_L2", "dofs", "degree", "2", "1e-3", "pi"]))
    a, b = (random_formula(random, random.integers(depth)) for _ in range(2))
    forms = "{}*{} | {} + {} | ({})/({}) | ({})^2^-1*{} | -{}*({})**(-1/2) | max({}, {}) | "
    forms += "sqrt({}) - log10({}) | ({})²*{} | 2^-({})*{}"
    return str(random.choice(forms.split(" | "))).format(a, b)


def test_random_formulas_have_their_values_and_can_be_set(frames, tmp_path):
    random, rows, headings = np.random.default_rng(0), frames.iterations, []
    names = {name: rows[name].to_numpy(float) for name in ("error", "error_l2", "dofs", "degree")}
    names |= {"max": np.maximum, "sqrt": np.sqrt, "log10": np.log10, "pi": np.pi}
    for _ in range(40):
        formula = f"{random_formula(random, 3)} + 0*dofs"
        with np.errstate(all="ignore"):
            true = eval(formula.lower().replace("^", "**").replace("²", "**2"), names)
        if np.iscomplexobj(true) or not np.isfinite(true).all():
            continue
        values = table(frames, formula, rows="iterations").frame.iloc[:, -1]
        np.testing.assert_allclose(values, true, rtol=1e-9, err_msg=formula)
        assert values.name[0] not in "+-"
        MathTextParser("path").parse(tex := column(values.name).tex)
        headings.append(tex)
    assert len(headings) > 25
    if shutil.which("pdflatex"):
        body = "\n\n".join(headings)
        text = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "all.tex").write_text(text)
        command = ["pdflatex", "-halt-on-error", "all"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("formula", "tex"),
    [
        ("dofs^(-1/2)", "${N}^{-1/2}$"),
        ("dofs^-2^3", "${N}^{-2^{3}}$"),
        ("error_l2^2", r"${(L^2\mathrm{\ error})}^{2}$"),
    ],
)
def test_the_heading_of_a_formula(formula, tex):
    assert column(formula).tex == tex
