"""Tables and figures in LaTeX's `article`, compiled by pdflatex."""

import re
import shutil
import subprocess
from contextlib import chdir

import numpy as np
import pytest
from support import AWKWARD, ROOT, jobs

from thbcore.adaptivity.columns import COLUMNS
from thbcore.output.reports.sheets import (
    Cell,
    Heading,
    Row,
    Sheet,
    aligned,
    latex_label,
    latex_text,
)
from thbcore.output.reports.standard import TABLES, standard_table
from thbcore.output.reports.text import printed
from thbcore.studies.folder import write_study_folder
from thbcore.studies.tables.results import results_of
from thbcore.studies.tables.summary import summary_of
from thbcore.tasks.goal.task import GoalTask

needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")


def standard_sheet(study, results, columns):
    summary = summary_of([(study, result) for result in results])
    return standard_table(study, summary, "any", columns).sheet


def assert_compiles(folder, name):
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-3000:]
    assert re.findall(r"Overfull.*|Float too large.*", done.stdout) == []


def assert_tables_compile(folder, tables, preamble):
    for n, text in enumerate(tables):
        (folder / f"t{n}.tex").write_text(text)
    body = "\n\n".join(rf"\input{{t{n}}}" for n in range(len(tables)))
    (folder / "all.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    assert_compiles(folder, "all.tex")


@needs_tex
@pytest.mark.parametrize(
    "preamble", [r"\documentclass{article}", r"\documentclass[12pt]{article}\usepackage{booktabs}"]
)
@pytest.mark.long
def test_the_standard_tables_fit(reported, preamble, tmp_path):
    folder, plan = reported
    with chdir(folder):
        studies = [(study, results_of(study)) for study in map(plan.study, plan.names)]
    sheets = [
        standard_sheet(*pair, names.split())
        for pair in studies
        if pair[1]
        for names in TABLES.values()
    ]
    assert_tables_compile(tmp_path, [sheet.latex() for sheet in sheets], preamble)


def random_sheet(random):
    def text(most):
        words = [
            "W" * 30,
            "lshape",
            "θ=0.5",
            "[2]",
            "*",
            "h-h/2",
            "éß中",
            "a_b^c~#",
            AWKWARD,
            r"$\alpha^2$",
        ]
        return " ".join(random.choice(words, random.integers(1, most)))

    count, keys = random.choice([1, 3, 3, 50]), int(random.integers(0, 6))
    keys = min(keys, 1) if count > 5 else keys  # or the table would fill hundreds of pages
    headings, cells = [], []
    for n in range(keys + random.integers(1, 16)):
        name = text(2 + (keys < 3))
        headings.append(Heading(name, latex_label(name), n >= keys, n < keys))
        values = random.normal(size=count) * 10.0 ** random.integers(-12, 9) ** random.integers(2)
        values *= 10 ** random.uniform(0, random.choice([1, 12]), count)
        texts = (
            printed(values, digits=random.choice([2, 3, 9]))
            if n >= keys
            else [text(2 + (keys < 3)) for _ in values]
        )
        remarks = [(text(9),) * int(random.random() < 0.02) for _ in values]
        cells.append(
            [
                Cell(t, r, doubtful=bool(r) and n >= keys)
                for t, r in zip(texts, remarks, strict=True)
            ]
        )
    rows = [Row(str(n // 7), list(row)) for n, row in enumerate(zip(*cells, strict=True))]
    return Sheet(headings, rows, [text(20)])


@needs_tex
def test_any_table_fits(tmp_path):
    tables = [random_sheet(np.random.default_rng(seed)).latex() for seed in range(10)]
    assert_tables_compile(tmp_path, tables, r"\documentclass{article}\usepackage{booktabs}")


def test_columns_that_are_empty_or_constant_move_into_a_note(reported):
    with chdir(reported[0]):
        study = reported[1].study("degrees")
        sheet = standard_sheet(
            study, results_of(study)[:2], ["dofs", "lambda_theorem", "gamma_sharp"]
        )
    assert [heading.words for heading in sheet.headings] == ["p", "unknowns"]
    assert sheet.notes[0] == "All runs have problem = edge; λ = 0.750."
    assert sheet.notes[1].startswith("No run has γ, all data: it needs")


def test_numbers_line_up():
    assert printed([0.0123, 0.25, np.nan]) == ["0.0123", "0.2500", ""]
    assert aligned(["1.0e-10", "2.5e+00"]) == [
        r"$1.0 \cdot 10^{-10}$",
        r"$2.5 \cdot 10^{0\phantom{-0}}$",
    ]


@pytest.mark.parametrize(
    "label", [r"$\input{x}$", r"$a^^5c$", "$x", r"$\frac{1$", r"\alpha", "$%$"]
)
def test_only_simple_mathematics_passes_as_such(label):
    assert latex_label(label) == latex_text(label)
    assert latex_label(r"$\|u\|_{L^2}$ in %") == r"$\|u\|_{L^2}$ in \%"


@needs_tex
@pytest.mark.survival
def test_the_example_paper(tmp_path):
    write_study_folder(tmp_path)
    shutil.copytree(ROOT / "examples" / "paper", tmp_path, dirs_exist_ok=True)
    assert jobs(tmp_path, "--config", "studies=paper.yaml")["report"] == 1
    assert_compiles(tmp_path, "paper.tex")

    study = tmp_path / "paper.yaml"
    study.write_text(study.read_text().replace("      cost:", "      convergence:"))
    assert not {"run", "verify", "batch"} & set(jobs(tmp_path, "--config", "studies=paper.yaml"))
    folder = tmp_path / "results" / "studies" / "paper"
    assert (
        not (folder / "cost.pdf").exists()
        and "_work" in (folder / "convergence.data.csv").read_text()
    )


def test_every_heading_of_ours_can_be_set_as_text():
    known = [*COLUMNS.values(), *GoalTask.columns, *GoalTask.run_columns]
    assert [c.words for c in known if "U+" in latex_text(c.words)] == []
    assert latex_text("`value` ζ") == r"value $\zeta$"
