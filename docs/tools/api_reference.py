"""Write docs/api.md from the docstrings of the public API: `make api`.

The page is kept in the repository, so that it can be read there too.
"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import thbcore
from thbcore.adaptivity.ingredients.parts import ElementTerms, FaceValues, GaussValues
from thbcore.adaptivity.ingredients.transfer import Norms
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.solve import Solution
from thbcore.output.reports.study_tables import Table
from thbcore.runs.storage.reader import Run

PAGE = Path(__file__).parents[1] / "api.md"
INTRODUCTION = """# Python API

<!-- `make api` writes this page from the docstrings. Edit those, and not this file. -->

This page lists all that is public. The modules below `thbcore`, and any member that is not listed
here, may change. [A loop of your own](own-loop.md) shows how the parts fit together.

A note such as [elements, d] gives the axes of a numpy array. Meshes, spaces and splines are values:
nothing changes them, and you must not write to their arrays. They can be pickled, and so can
iterates and cases; a case with a function can if that function can.
"""
SECTIONS = {
    "Cases": "make_case load_case Case",
    "The adaptive loop": "first_mesh solve estimate mark refine true_error adapt Iterate Solution",
    "Meshes and splines": "Mesh Space Spline coarsen overlay neighborhood support_extension",
    "Stored runs and studies": "run load_run load_history verify Run load_study",
    "Parts of an estimator": "element_terms ElementTerms faces FaceValues GaussValues",
    "Other spaces": "subdivided elevated prolong project quasi_interpolate distance Norms",
    "Nested meshes": "prolongation_matrix sum_onto",
    "Forms and matrices": (
        "assemble integrate dot stiffness_matrix mass_matrix load_vector unknowns "
        "dirichlet_values solve_system basis_matrix"
    ),
    "Figures and tables": (
        "draw_mesh draw_spline draw_history draw_slope print_style study_figure study_table Table"
    ),
    "Errors": "InputError BreakdownError",
}
# Users get these classes from functions, and never make or import them.
RESULTS = (Iterate, Solution, Run, ElementTerms, FaceValues, GaussValues, Norms, Table)
OBJECTS: dict[str, Any] = {name: getattr(thbcore, name) for name in thbcore.__all__}
OBJECTS |= {result.__name__: result for result in RESULTS}
CONSTRUCTED = ("Space", "Spline")
MEMBERS = {
    "Case": "with_values as_mapping",
    "Iterate": (
        "iteration solution indicators marked estimator error error_l2 dirichlet_term seconds "
        "stop_reason measures"
    ),
    "Solution": "energy values splines",
    "Mesh": "dim levels level index patch bounds locate",
    "Space": "mesh basis level index support",
    "Spline": (
        "case space coefficients mesh dofs value gradient position parameters patch_of "
        "at_gauss_points"
    ),
    "Run": (
        "case kind stop_reason error_source gamma software notes measures methods history solution "
        "splines indicators marked reference"
    ),
    "ElementTerms": "h volume faces oscillation error",
    "FaceValues": "elements x weight normal jump",
    "GaussValues": (
        "x parameters weight value gradient hessian diffusion convection reaction source residual"
    ),
    "Norms": "energy h1 l2",
    "Table": "frame latex save",
}


def sections_of(documented: object) -> dict[str, Any]:
    """The sections of a docstring by their kind, such as "text" or "parameters"."""
    docstring = griffe.Docstring(inspect.getdoc(documented) or "")
    parsed = docstring.parse(
        "google", warnings=False, returns_multiple_items=False, returns_named_value=False
    )
    return {section.kind.value: section.value for section in parsed}


def methods_of(name: str) -> dict[str, Any]:
    """The public methods of a class."""
    members = {m: getattr(OBJECTS[name], m, None) for m in MEMBERS.get(name, "").split()}
    return {m: member for m, member in members.items() if inspect.isfunction(member)}


def _markdown(text: str) -> str:
    """A docstring's text, with links to the pages and the classes that it names."""
    text = re.sub("⦀([^⦀]+)⦀", r"‖\1‖ₐ", text)  # many fonts lack the triple bar
    text = re.sub(r"docs/([\w-]+\.md)", _page_link, text)
    return re.sub(r"`([A-Z]\w+)`", _class_link, text)


def _page_link(match: re.Match[str]) -> str:
    title = (PAGE.parent / match[1]).read_text().partition("\n")[0].removeprefix("# ")
    return f"[{title}]({match[1]})"


def _class_link(match: re.Match[str]) -> str:
    return _link(match[1]) if match[1] in OBJECTS else match[0]


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()}{'-class' * inspect.isclass(OBJECTS[name])})"


def _call(name: str, function: Any) -> str:
    """A signature without its annotations, which would name private types."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}".replace("'", '"')


def _table(heading: str, rows: dict[str, str]) -> str:
    cells = (_markdown(" ".join(text.split())).replace("|", r"\|") for text in rows.values())
    lines = (f"| `{name}` | {cell} |" for name, cell in zip(rows, cells, strict=True))
    return "\n".join([f"| {heading} | Meaning |", "| --- | --- |", *lines])


def _parameters(sections: dict[str, Any]) -> Iterator[str]:
    for kind, heading in (("parameters", "Parameter"), ("other parameters", "Keyword")):
        if kind in sections:
            yield _table(heading, {one.name: one.description for one in sections[kind]})


def _examples(sections: dict[str, Any]) -> Iterator[str]:
    for kind, text in sections.get("examples", ()):
        yield f"```pycon\n{text}\n```" if kind.value == "examples" else text


def _function(call: str, function: Any) -> Iterator[str]:
    sections = sections_of(function)
    yield f"`{_call(call, function)}`"
    yield _markdown(sections["text"])
    yield from _parameters(sections)
    for result in sections.get("returns", ()):
        yield f"**Returns:** {_markdown(result.description)}"
    for error in sections.get("raises", ()):
        yield f"**Raises** {_markdown(f'`{error.annotation}` {error.description}')}"
    yield from _examples(sections)


def _class(name: str) -> Iterator[str]:
    sections, methods = sections_of(OBJECTS[name]), methods_of(name)
    if name in CONSTRUCTED:
        yield f"`{_call(f'thbcore.{name}', OBJECTS[name])}`"
    yield _markdown(sections["text"])
    if name in CONSTRUCTED:
        yield from _parameters(sections)
    described = {one.name: one.description for one in sections.get("attributes", ())}
    if attributes := [m for m in MEMBERS.get(name, "").split() if m not in methods]:
        rows = {m: described.get(m) or getattr(OBJECTS[name], m).__doc__ for m in attributes}
        yield _table("Attribute", rows)
    yield from _examples(sections)
    for method_name, method in methods.items():
        yield f"#### {name}.{method_name}"
        yield from _function(f"{name.lower()}.{method_name}", method)


def page() -> str:
    """The text of the page."""
    index = [
        f"| {title} | {', '.join(map(_link, names.split()))} |" for title, names in SECTIONS.items()
    ]
    blocks = [INTRODUCTION.strip(), "\n".join(["| Subject | Names |", "| --- | --- |", *index])]
    for title, names in SECTIONS.items():
        blocks.append(f"## {title}")
        for name in names.split():
            if inspect.isclass(OBJECTS[name]):
                blocks += [f"### {name} (class)", *_class(name)]
            else:
                blocks += [f"### {name}", *_function(f"thbcore.{name}", OBJECTS[name])]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
