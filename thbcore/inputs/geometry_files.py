"""Single-patch geometry files of GeoPDEs and G+Smo, read into the inline keys."""

import re
from math import isfinite, prod
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

_PATCHES = "the file holds {} patches; several patches (multipatch) are not supported"
_GISMO_TYPES = re.compile(r"(Tensor)?(BSpline|Nurbs)\d?|THBSpline\d")


def _numbers(text: str | None, what: str) -> list[float]:
    words = (text or "").replace("−", "-").split(maxsplit=limits.VALUES)
    if len(words) > limits.VALUES:
        raise InputError(f"{what}: more than {limits.VALUES} numbers")
    numbers = []
    for word in words:
        try:
            numbers.append(float(word.lower().replace("d", "e")))
        except ValueError:
            hint = (
                "; a decimal comma? Write points, with spaces between numbers"
                if "," in word
                else ""
            )
            raise InputError(f"{what}: {excerpt(word)} is not a number{hint}") from None
        if not isfinite(numbers[-1]):
            raise InputError(f"{what}: {excerpt(word)} is not a finite number")
    return numbers


def _counts(numbers: list[float], what: str) -> list[int]:
    if not all(number.is_integer() and 0 <= number < 2**40 for number in numbers):
        raise InputError(f"{what}: expected whole numbers that are not negative")
    return [int(number) for number in numbers]


class _Lines:
    """The lines of a GeoPDEs file that are neither blank nor comments."""

    def __init__(self, text: str) -> None:
        stripped = (line.partition("#")[0].strip() for line in text.split("\n"))
        self.lines = [(n, line) for n, line in enumerate(stripped, 1) if line][::-1]

    def skip(self, word: str) -> None:
        if self.lines and self.lines[-1][1].upper().startswith(word):
            self.lines.pop()

    def take(self, what: str, count: int | None = None) -> list[float]:
        """The numbers of the next line; a long row may go on over several."""
        numbers: list[float] = []
        first = self.lines[-1][0] if self.lines else 0
        while self.lines and not (numbers and (count is None or len(numbers) >= count)):
            number, line = self.lines[-1]
            if numbers and line[0].isalpha():
                break
            row = _numbers(line, f"line {number}, {what}")
            if numbers and count is not None and len(numbers) + len(row) > count:
                break
            numbers += row
            self.lines.pop()
        if not numbers or (count is not None and len(numbers) < count and not self.lines):
            raise InputError(f"the file is cut off: it ends before all of {what}")
        if count is not None and len(numbers) != count:
            raise InputError(
                f"line {first}, {what}: wrong count: expected {count} numbers, found {len(numbers)}"
            )
        return numbers


def parse_geopdes(text: str) -> dict[str, Any]:
    """Format 2.1, whose coordinates are multiplied by the weights."""
    lines = _Lines(text)
    header = _counts(lines.take("the dimensions"), "the dimensions")
    named = sum(line.upper().startswith("PATCH") for _, line in lines.lines)
    if re.search(r"nurbs mesh v\.? ?0\.[67]", text[:200]):  # its header has a single dimension
        header.insert(0, header[0])
    if len(header) < 2 or not 1 <= header[0] <= header[1] <= limits.DIMENSION:
        raise InputError(
            "the first line must give the parametric and the physical dimension (format 2.1)"
        )
    dim, coordinates, patches = header[0], header[1], max([named, *header[2:3]])
    if patches > 1:
        raise InputError(_PATCHES.format(patches))
    lines.skip("PATCH")
    degree = _counts(lines.take("the degrees", dim), "the degrees")
    counts = _counts(
        lines.take("the numbers of control points", dim), "the numbers of control points"
    )
    knots = [
        lines.take(f"the knots of direction {k + 1}", counts[k] + degree[k] + 1) for k in range(dim)
    ]
    rows = [
        lines.take(f"coordinate {i + 1} of the control points", prod(counts))
        for i in range(coordinates)
    ]
    weights = lines.take("the weights", prod(counts))
    if lines.lines and not lines.lines[-1][1][0].isalpha():
        raise InputError(f"line {lines.lines[-1][0]}: wrong count: more numbers follow the weights")
    # A weight that is not positive is refused by name later on.
    points = [[x / (w or 1) for x in point] for *point, w in zip(*rows, weights, strict=True)]
    return {"degree": degree, "knots": knots, "control_points": points, "weights": weights}


def _xml(text: str) -> Element:
    # G+Smo's own parser tolerates comments before the declaration and dashes inside them.
    pieces = text.split("<!--")
    text = pieces[0] + "".join(
        "\n" * c.count("\n") + rest for c, _, rest in (p.partition("-->") for p in pieces[1:])
    )
    try:
        return fromstring(re.sub(r"<\?xml[^<>]{0,200}>", "", text, count=1), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("XML entities and document types are not allowed") from None
    except ParseError as error:
        raise InputError(f"the XML is cut off or malformed: {error}") from None


def parse_gismo(text: str) -> dict[str, Any]:
    """A Geometry of type BSpline, Nurbs, their tensor products, or THBSpline."""
    geometries = list(_xml(text).iter("Geometry"))
    if len(geometries) != 1:
        raise InputError(
            _PATCHES.format(len(geometries)) if geometries else "the file holds no <Geometry>"
        )
    geometry = geometries[0]
    kind = geometry.get("type", "")
    if not _GISMO_TYPES.fullmatch(kind):
        raise InputError(
            f"the type {excerpt(kind)} is not supported, only B-spline, NURBS and THB maps"
        )
    if any(basis.get("manualLevels") == "true" for basis in geometry.iter("Basis")):
        raise InputError("THB maps with manual levels are not supported")
    bases = [basis for basis in geometry.iter("Basis") if basis.find("KnotVector") is not None]
    indices = [basis.get("index", "") for basis in bases]
    if sorted(indices) == [str(k) for k in range(len(bases))]:
        bases.sort(key=lambda basis: basis.get("index", ""))
    vectors = [vector for basis in bases for vector in basis.findall("KnotVector")]
    coefs, weights = geometry.find("coefs"), geometry.find(".//weights")
    if not vectors or coefs is None or ("Nurbs" in kind and weights is None):
        raise InputError("the <Geometry> lacks its <KnotVector>, <coefs> or <weights>")
    if kind[-1].isdigit() and int(kind[-1]) != len(vectors):
        raise InputError(f"wrong count: a {kind} needs {kind[-1]} knot vectors, not {len(vectors)}")

    def attribute(element: Element, name: str) -> int:
        numbers = _counts(_numbers(element.get(name), name), name)
        if len(numbers) != 1:
            raise InputError(f"<{element.tag}> needs one number as its '{name}'")
        return numbers[0]

    size, flat = attribute(coefs, "geoDim"), _numbers(coefs.text, "<coefs>")
    if size == 0 or len(flat) % size:
        raise InputError(
            f"<coefs>: wrong count: {len(flat)} numbers do not make points of {size} coordinates"
        )
    return {
        "degree": [attribute(vector, "degree") for vector in vectors],
        "knots": [_numbers(vector.text, "<KnotVector>") for vector in vectors],
        "control_points": [flat[start : start + size] for start in range(0, len(flat), size)],
        "weights": None if weights is None else _numbers(weights.text, "<weights>"),
        "boxes": [
            [attribute(box, "level"), *_numbers(box.text, "<box>")] for box in geometry.iter("box")
        ],
    }
