"""Reading geometries in the XML format of G+Smo.

Whatever affects the geometry in G+Smo is either honoured or refused here. What G+Smo silently
ignores although the author clearly meant something by it, such as a translation, is refused.
Labels, such as the attribute `index`, have no effect in either program.
"""

import base64
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from thbcore.runs.inputs.formats.common import (
    DECIMAL,
    GeometryFile,
    check_count,
    counts,
    numbers,
    read_each,
)
from thbcore.splines.geometry.patch import Side
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, excerpt

_TYPES = re.compile(r"(Tensor)?(BSpline|Nurbs)[0-9]?|THBSpline[0-9]")
_TAG = re.compile(r"""<(/|(?![!?]))([^\s<>/]*+)(?:[^<>"']|"[^"<]*+"|'[^'<]*+')*+>""")
_BINARY = {"b64float32": "<f4", "b64float64": "<f8"}
_TRIMMED = ("TrimSurface", "PlanarDomain", "CurveLoop", "Solid")


def _value(word: str) -> float | None:
    """The value of a decimal number or a fraction, or else None.

    G+Smo stops reading a number at Fortran's exponent letter d, so only a zero exponent, as in 1d0,
    is read correctly there and accepted here.
    """
    parts = re.sub(r"[dD][-+]?0+$", "", word).split("/")
    if len(parts) > 2 or not all(map(DECIMAL.fullmatch, parts)):
        return None
    numerator, denominator = map(float, [*parts, "1"][:2])
    return numerator / denominator if denominator else math.inf


def _content(element: Element) -> list[float]:
    """The numbers in an XML element, which are text or base64 as its attribute `format` says."""
    what, form, text = f"<{element.tag}>", element.get("format", "ascii").lower(), element.text
    if len(element):
        raise InputError(f"{what} must hold numbers alone, not {excerpt(element[0].tag)}")
    if form == "ascii":
        return numbers(text or "", what, _value)
    if form not in _BINARY:
        raise InputError(f"{what}: the format {excerpt(form)} is not ascii, {' or '.join(_BINARY)}")
    try:
        data = base64.b64decode("".join((text or "").split()), validate=True)
        values = np.frombuffer(data, _BINARY[form])
    except ValueError:
        raise InputError(f"{what}: this is not {form}, or it is cut off") from None
    if len(values) > limits.VALUES or not np.isfinite(values).all():
        raise InputError(f"{what}: expected at most {limits.VALUES} numbers, all finite")
    return list(values.tolist())


def _count(element: Element, name: str) -> int:
    """The whole number in the attribute `name` of an XML element."""
    what = f"'{name}' of <{element.tag}>"
    values = counts(numbers(element.get(name, ""), what, _value), what)
    if len(values) != 1:
        raise InputError(f"<{element.tag}> needs one number as its '{name}'")
    return values[0]


def _single(geometry: Element, tag: str) -> Element | None:
    """The element with this tag inside a <Geometry>, or None. Several are refused."""
    matches = list(geometry.iter(tag))
    if len(matches) > 1:
        raise InputError(f"the <Geometry> has {len(matches)} <{tag}>, not one")
    return matches[0] if matches else None


def _knots(vector: Element) -> list[float]:
    """The knots of a <KnotVector>, which lists them or asks for uniform ones on [0, 1]."""
    if vector.get("periodic", "0").strip().lower() not in ("0", "false"):
        raise InputError("periodic knot vectors are not supported")
    mode = vector.get("mode")
    if mode != "uniform":
        if mode is not None and not (vector.text or "").strip():
            raise InputError(f"<KnotVector>: the mode {excerpt(mode)} is unknown; list the knots")
        return _content(vector)
    degree, size = _count(vector, "degree"), _count(vector, "csize")
    if not degree < size <= limits.CONTROL_POINTS:
        raise InputError(
            f"<KnotVector>: 'csize' must be above the degree, and at most {limits.CONTROL_POINTS}"
        )
    return [min(max(k / (size - degree), 0.0), 1.0) for k in range(-degree, size + 1)]


def _points(coefs: Element) -> Floats:
    """The control points [points, coordinates] in a <coefs>."""
    size, values, order = _count(coefs, "geoDim"), _content(coefs), coefs.get("order", "")
    if not values or size == 0 or len(values) % size:
        raise InputError(
            f"<coefs>: wrong count: {len(values)} numbers do not make points of {size} coordinates"
        )
    if order != "coordinates" and "coord" in order.lower():
        raise InputError(f"<coefs>: G+Smo ignores the order {excerpt(order)}; write 'coordinates'")
    return np.reshape(values, (-1, size), order="F" if order == "coordinates" else "C")


def _transformed(points: Floats, transform: Element) -> Floats:
    """The control points after a <transform>, which may hold only rotations.

    Each <rotation/> turns by the axis and the angle that stand in the <transform> itself.
    """
    text = " ".join([transform.text or "", *(step.tail or "" for step in transform)])
    if not len(transform) and text.strip():
        raise InputError("<transform> has numbers, but no <rotation/> that uses them")
    for step in transform:
        if step.tag != "rotation":
            raise InputError(
                f"<transform>: G+Smo does not carry out {excerpt(step.tag)}; "
                "apply it to the <coefs>, or remove it"
            )
        given = numbers(text, "<transform>", _value)
        if len(given) != 4 or (step.text or "").strip() or not any(given[:3]):
            raise InputError(
                "G+Smo reads a rotation as <transform>x y z angle<rotation/></transform>, "
                "with an axis that is not zero"
            )
        if points.shape[1] != 3:
            raise InputError(f"a <rotation> needs a 'geoDim' of 3, not {points.shape[1]}")
        with np.errstate(all="ignore"):  # an overflow is refused when the points are checked
            axis, angle = np.array(given[:3]) / math.hypot(*given[:3]), given[3]
            along = np.outer(points @ axis, axis)
            across = np.cross(axis, points)
            points = along + math.cos(angle) * (points - along) + math.sin(angle) * across
    return points


def _check_types(geometry: Element, kind: str) -> None:
    """Refuse unsupported types of map or basis, and elements that G+Smo ignores in this type."""
    if not _TYPES.fullmatch(kind):
        raise InputError(
            f"the type {excerpt(kind)} is not supported, only B-spline, NURBS and THB maps"
        )
    for basis in geometry.iter("Basis"):
        name = basis.get("type", "BSplineBasis")
        if not _TYPES.fullmatch(name.replace("Basis", "")):
            raise InputError(f"a <Basis> of the type {excerpt(name)} is not supported")
        if basis.get("manualLevels") == "true":
            raise InputError("THB maps with manual levels are not supported")
    for tag, family in (("weights", "Nurbs"), ("box", "THBSpline")):
        if family not in kind and geometry.find(f".//{tag}") is not None:
            raise InputError(
                f"G+Smo ignores <{tag}> in a {kind}; remove it, or give the map a {family} type"
            )


def _patch(geometry: Element) -> dict[str, Any]:
    """The inline keys of a <Geometry>: a BSpline or Nurbs, a tensor product, or a THBSpline."""
    kind = geometry.get("type", "")
    _check_types(geometry, kind)
    vectors = geometry.findall(".//Basis/KnotVector")
    coefs, weights, transform = (_single(geometry, t) for t in ("coefs", "weights", "transform"))
    if not vectors or coefs is None or ("Nurbs" in kind and weights is None):
        raise InputError("the <Geometry> lacks its <KnotVector>, <coefs> or <weights>")
    dim = int(kind[-1]) if kind[-1].isdigit() else len(vectors) if "Tensor" in kind else 1
    if len(vectors) != dim or dim > limits.DIMENSION:
        raise InputError(f"wrong count: a {kind} cannot have {len(vectors)} knot vector(s)")
    points = _points(coefs)
    return {
        "degree": [_count(vector, "degree") for vector in vectors],
        "knots": [_knots(vector) for vector in vectors],
        "control_points": points if transform is None else _transformed(points, transform),
        "weights": None if weights is None else _content(weights),
        "boxes": [[_count(box, "level"), *_content(box)] for box in geometry.iter("box")],
    }


def _with_matching_tags(text: str) -> str:
    """An XML text in which each closing tag is that of the last open element, as G+Smo takes it."""
    open_tags: list[str] = []

    def mended(tag: re.Match[str]) -> str:
        if tag[1]:
            return f"</{open_tags.pop()}>" + "\n" * tag[0].count("\n") if open_tags else tag[0]
        if not tag[0].endswith("/>"):
            open_tags.append(tag[2])
        return tag[0]

    return _TAG.sub(mended, text)


def _tree(text: str) -> Element:
    """The root element of an XML text. Comments are removed first, but their newlines are kept."""
    # G+Smo's own parser tolerates comments before the declaration and dashes inside them.
    start, *parts = text.split("<!--")
    comments = (part.partition("-->") for part in parts)
    text = start + "".join(" " + "\n" * body.count("\n") + after for body, _, after in comments)
    text = _with_matching_tags(re.sub(r"<\?xml[^<>]{0,200}>", "", text, count=1))
    try:
        return fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("XML entities and document types are not allowed") from None
    except ParseError as error:
        raise InputError(f"the XML is cut off or malformed: {error}") from None


def _integer_rows(element: Element, width: int) -> list[list[int]]:
    """The whole numbers in an XML element, in rows of `width`."""
    values = counts(_content(element), f"<{element.tag}>")
    if len(values) % width:
        raise InputError(
            f"<{element.tag}>: wrong count: {len(values)} numbers make no rows of {width}"
        )
    return [values[n : n + width] for n in range(0, len(values), width)]


def _width(interfaces: Element, dim: int) -> int:
    """How many numbers an interface has. Early versions of G+Smo wrote a shorter orientation."""
    widths = {len(line.split()) for line in (interfaces.text or "").splitlines()} - {0}
    return 3 + dim if dim > 1 and widths == {3 + dim} else 4 + 2 * dim


def _members(multipatch: Element, geometries: list[Element]) -> dict[int, Element]:
    """The geometries of a <MultiPatch> by their ids, in its order."""
    listing = multipatch.find("patches")
    if listing is None or listing.get("type") not in ("id_range", "id_index"):
        raise InputError("the <MultiPatch> needs <patches> of the type id_range or id_index")
    ids: Sequence[int] = [n for (n,) in _integer_rows(listing, 1)]
    if listing.get("type") == "id_range":
        if len(ids) != 2:
            raise InputError("<patches>: an id_range is two numbers, the first id and the last")
        ids = range(ids[0], ids[1] + 1)
    check_count(len(ids))
    known = {(g.get("id") or "").strip(): g for g in reversed(geometries)}
    if not ids or len(set(ids)) < len(ids):
        raise InputError("<patches> lists no patch, or one of them twice")
    # G+Smo reads an empty id as 0. Here, geometries without an id take the unused ones in turn.
    without_id = (g for g in geometries if not (g.get("id") or "").strip())
    known |= dict(zip([str(n) for n in ids if str(n) not in known], without_id, strict=False))
    if missing := [n for n in ids if str(n) not in known]:
        raise InputError(f"the <MultiPatch> lists the id {missing[0]}, which no <Geometry> has")
    return {n: known[str(n)] for n in ids}


def _multipatch(multipatch: Element, geometries: list[Element]) -> GeometryFile:
    """The patches, interfaces and boundaries of a <MultiPatch>.

    The file names patches by their ids, which become numbers from 1. The <boundary> elements are
    numbered in their order.
    """
    members = _members(multipatch, geometries)
    patches = read_each(_patch, members.values())
    place = {n: k for k, n in enumerate(members, 1)}

    def side(identity: int, number: int) -> Side:
        if identity not in place:
            raise InputError(
                f"the <MultiPatch> names a side of the id {identity}, which is none of its patches"
            )
        return place[identity], number

    dim = len(patches[0]["degree"])
    lists = [*multipatch.iterfind("interfaces"), *multipatch.iterfind("interface")]
    rows = (row for element in lists for row in _integer_rows(element, _width(element, dim)))
    interfaces = tuple((side(*row[:2]), side(*row[2:4])) for row in rows)
    listed = multipatch.findall("boundary")
    boundaries = tuple(tuple(side(*row) for row in _integer_rows(b, 2)) for b in listed)
    names = tuple(boundary.get("name", "").strip() for boundary in listed)
    return GeometryFile(patches, interfaces, boundaries, names)


def read_gismo(text: str) -> GeometryFile:
    """Read the first <MultiPatch> of a G+Smo file or, if it has none, every <Geometry>."""
    root = _tree(text)
    for element in root.iter():
        if element.tag in _TRIMMED:
            raise InputError(f"<{element.tag}>: domains given by their boundary are not supported")
    # A <Geometry> inside another is a part of a composed map, and not a patch.
    inner = {part for outer in root.iter("Geometry") for part in outer.iterfind(".//Geometry")}
    geometries = [geometry for geometry in root.iter("Geometry") if geometry not in inner]
    if not geometries:
        raise InputError("the file holds no <Geometry>")
    multipatch = next(root.iter("MultiPatch"), None)
    glued = any((one.text or "").strip() for one in root.iter() if one.tag.startswith("interface"))
    listed = {word for part in root.iter("patches") for word in (part.text or "").split()}
    if multipatch is not None and (len(geometries) > 1 or len(listed) > 1 or glued):
        return _multipatch(multipatch, geometries)
    # Of the <MultiPatch> of a single patch only named boundaries matter, so it may be faulty.
    if multipatch is not None:
        with suppress(InputError):
            if any((file := _multipatch(multipatch, geometries)).names) or file.boundaries[1:]:
                return replace(file, numbers_sides=True)
    return GeometryFile(read_each(_patch, geometries))
