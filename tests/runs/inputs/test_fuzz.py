"""Mutated input is read or refused, and never crashes. FUZZ_ROUNDS=50000 makes it thorough."""

import os
import random
import re

import pytest
from support import ROOT

import thbcore
from thbcore.expressions.grammar import parse
from thbcore.expressions.graph import derivative
from thbcore.expressions.program import Program
from thbcore.studies.grid import read_studies

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 400))
WORDS = [
    *"( ) [ ] { } , : - + * ** ^ / . < >= & % ! # ' \" ~ ? | << &a *a".split(),
    *"0 -1 0.5 3 1e999 1e-320 nan PATCH".split(),
    *"x y z if else not max Piecewise sin null true π ² é \x00 \ufeff <!-- --> </Basis>".split(),
    *("\n", "\n  ", " ", "\t", "9" * 30, "", "[]", "{}", "problem", "grid"),
]
GEOMETRIES = [
    *(f"geometries/{name}" for name in ("ring.txt", "ring.xml", "bent_thb.xml", "two.g2")),
    *(f"hard/gismo_{name}.xml" for name in ("b64", "rotation", "uniform")),
]
CASE = """\
problem:
  geometry: {degree: [1, 1], knots: [[0, 0, 1, 1], [0, 0, 2, 2]], weights: [1, 2, 1, 1],
             control_points: [[0, 0], [1, 0], [0, 1], [2, 2]]}
  diffusion: [[2, x], [x, 3]]
  solution: x*b
  define: {a: 2, b: y^a}
  neumann: {sides: [2]}
degree: [2, 3]
refine: [{point: [0, 0], times: 2}, {box: [[0, 1], [0, 1]]}]
m: 2
gamma: 0.5
stop: {max_dofs: 100, tolerance: 1e-3}
"""
STUDY = """\
studies:
  one: &a
    grid: {problem: [peak, {source: 1}], theta: [0.3, 0.5], stop.max_dofs: 50}
    exclude: [{problem: peak, theta: 0.3}]
  two: {<<: *a, dim: 1}
  three: {problem: {source: b, define: {a: 1, b: a*x}}, grid: {problem.define.a: [1, 2]}}
"""


def mutants(sample):
    chance, tokens = random.Random(sample), re.findall(r"[\w.]+|\s+|.", sample)
    for _ in range(ROUNDS):
        parts = list(tokens)
        for _ in range(chance.choice([1, 1, 1, 2, 4])):
            start = chance.randrange(len(parts))
            parts[start : start + chance.choice([0, 1, 1, 1, 3])] = [
                chance.choice(chance.choice([WORDS, tokens]))
            ]
        yield "".join(parts)


def survives(sample, read):
    outcomes = set()
    for text in mutants(sample):
        try:
            read(text)
            outcomes.add("read")
        except thbcore.InputError as error:
            assert len(str(error)) < 700, text
            outcomes.add("refused")
        except Exception as error:
            error.add_note(repr(text))
            raise
    return outcomes == {"read", "refused"}


def test_expressions():
    def read(text):
        Program([derivative(derivative(parse(text, 2), 0), 1)])([0.3, 0.6])

    assert survives(
        "Piecewise((max(x, 0.5)^2, x < y), (-sin(pi*y)/(1+x) if y > 0 else 2, True))", read
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["case", "study", *GEOMETRIES])
def test_files(tmp_path, name):
    path = tmp_path / "file"

    def read(text):
        path.write_text(text, encoding="utf-8")
        if name in ("case", "study"):
            return (thbcore.load_case if name == "case" else read_studies)(path)
        return thbcore.make_case(problem={"geometry": path, "source": 1})

    sample = {"case": CASE, "study": STUDY}.get(name) or (ROOT / "tests" / name).read_text()
    assert survives(sample, read)
