"""The XML format of G+Smo.

What G+Smo acts on is honoured or refused. So is what it drops although the author clearly meant
something by it, such as a translation. Labels, `index` among them, mean nothing there or here.
"""

import base64
import math
import re
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from thbcore.geometry.patch import Side
from thbcore.inputs.formats.common import (
    DECIMAL,
    GeometryFile,
    check_count,
    counts,
    numbers,
)
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, at, excerpt

_TYPES = re.compile(r"(Tensor)?(BSpline|Nurbs)[0-9]?|THBSpline[0-9]")
_BINARY = {"b64float32": "<f4", "b64float64": "<f8"}
_TRIMMED = ("TrimSurface", "PlanarDomain", "CurveLoop", "Solid")


def _value(word: str) -> float | None:
    """A decimal number or a fraction. G+Smo stops at Fortran's d, which only 1d0 survives."""
    parts = re.sub(r"[dD][-+]?0+$", "", word).split("/")
    if len(parts) > 2 or not all(map(DECIMAL.fullmatch, parts)):
        return None
    above, below = map(float, [*parts, "1"][:2])
    return above / below if below else math.inf


def _content(element: Element) -> list[float]:
    """The numbers in an element, in its `format`."""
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
    what = f"'{name}' of <{element.tag}>"
    found = counts(numbers(element.get(name, ""), what, _value), what)
    if len(found) != 1:
        raise InputError(f"<{element.tag}> needs one number as its '{name}'")
    return found[0]


def _single(geometry: Element, tag: str) -> Element | None:
    found = list(geometry.iter(tag))
    if len(found) > 1:
        raise InputError(f"the <Geometry> has {len(found)} <{tag}>, not one")
    return found[0] if found else None


def _knots(vector: Element) -> list[float]:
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
    size, flat, order = _count(coefs, "geoDim"), _content(coefs), coefs.get("order", "")
    if not flat or size == 0 or len(flat) % size:
        raise InputError(
            f"<coefs>: wrong count: {len(flat)} numbers do not make points of {size} coordinates"
        )
    if order != "coordinates" and "coord" in order.lower():
        raise InputError(f"<coefs>: G+Smo ignores the order {excerpt(order)}; write 'coordinates'")
    return np.reshape(flat, (-1, size), order="F" if order == "coordinates" else "C")


def _transformed(points: Floats, transform: Element) -> Floats:
    """Each <rotation/> turns by the axis and the angle that stand in the <transform> itself."""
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
        with np.errstate(all="ignore"):  # what overflows is refused with the points
            axis, angle = np.array(given[:3]) / math.hypot(*given[:3]), given[3]
            along = np.outer(points @ axis, axis)
            across = np.cross(axis, points)
            points = along + math.cos(angle) * (points - along) + math.sin(angle) * across
    return points


def _check_types(geometry: Element, kind: str) -> None:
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
    for tag, owner in (("weights", "Nurbs"), ("box", "THBSpline")):
        if owner not in kind and geometry.find(f".//{tag}") is not None:
            raise InputError(
                f"G+Smo ignores <{tag}> in a {kind}; remove it, or give the map a {owner} type"
            )


def _patch(geometry: Element) -> dict[str, Any]:
    """A <Geometry> of type BSpline, Nurbs, their tensor products, or THBSpline."""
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


def _tree(text: str) -> Element:
    # G+Smo's own parser tolerates comments before the declaration and dashes inside them.
    pieces = text.split("<!--")
    text = pieces[0] + "".join(
        " " + "\n" * c.count("\n") + rest for c, _, rest in (p.partition("-->") for p in pieces[1:])
    )
    try:
        return fromstring(re.sub(r"<\?xml[^<>]{0,200}>", "", text, count=1), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("XML entities and document types are not allowed") from None
    except ParseError as error:
        raise InputError(f"the XML is cut off or malformed: {error}") from None


def _whole(element: Element, width: int) -> list[list[int]]:
    """The rows of whole numbers in an element."""
    flat = counts(_content(element), f"<{element.tag}>")
    if len(flat) % width:
        raise InputError(
            f"<{element.tag}>: wrong count: {len(flat)} numbers make no rows of {width}"
        )
    return [flat[n : n + width] for n in range(0, len(flat), width)]


def _members(multipatch: Element, geometries: list[Element]) -> dict[int, Element]:
    """The geometries of a <MultiPatch> by their ids, in its order."""
    listing = multipatch.find("patches")
    if listing is None or listing.get("type") not in ("id_range", "id_index"):
        raise InputError("the <MultiPatch> needs <patches> of the type id_range or id_index")
    ids: Sequence[int] = [n for (n,) in _whole(listing, 1)]
    if listing.get("type") == "id_range":
        if len(ids) != 2:
            raise InputError("<patches>: an id_range is two numbers, the first id and the last")
        ids = range(ids[0], ids[1] + 1)
    check_count(len(ids))
    known = {(g.get("id") or "").strip(): g for g in reversed(geometries)}
    if not ids or len(set(ids)) < len(ids):
        raise InputError("<patches> lists no patch, or one of them twice")
    if missing := [n for n in ids if str(n) not in known]:
        raise InputError(f"the <MultiPatch> lists the id {missing[0]}, which no <Geometry> has")
    return {n: known[str(n)] for n in ids}


def _patches(geometries: Collection[Element]) -> list[dict[str, Any]]:
    check_count(len(geometries))
    patches = []
    for number, geometry in enumerate(geometries, 1):
        with at(f"patch {number}") if len(geometries) > 1 else nullcontext():
            patches.append(_patch(geometry))
    return patches


def _multipatch(multipatch: Element, geometries: list[Element]) -> GeometryFile:
    """Its interfaces and boundaries name patches by their ids. Each <boundary> gets a number."""
    members = _members(multipatch, geometries)
    patches, place = _patches(members.values()), {n: k for k, n in enumerate(members, 1)}

    def side(identity: int, number: int) -> Side:
        if identity not in place:
            raise InputError(
                f"the <MultiPatch> names a side of the id {identity}, which is none of its patches"
            )
        return place[identity], number

    width = 4 + 2 * len(patches[0]["degree"])
    lists = [*multipatch.iterfind("interfaces"), *multipatch.iterfind("interface")]
    rows = (row for element in lists for row in _whole(element, width))
    interfaces = tuple((side(*row[:2]), side(*row[2:4])) for row in rows)
    boundaries = (
        tuple(side(*row) for row in _whole(b, 2)) for b in multipatch.iterfind("boundary")
    )
    return GeometryFile(patches, interfaces, tuple(boundaries))


def read_gismo(text: str) -> GeometryFile:
    """The first <MultiPatch> of a file, or else every <Geometry>."""
    root = _tree(text)
    for element in root.iter():
        if element.tag in _TRIMMED:
            raise InputError(f"<{element.tag}>: domains given by their boundary are not supported")
    # A composed map holds others that are no patches.
    inner = {
        part for geometry in root.iter("Geometry") for part in geometry.iterfind(".//Geometry")
    }
    geometries = [geometry for geometry in root.iter("Geometry") if geometry not in inner]
    if not geometries:
        raise InputError("the file holds no <Geometry>")
    multipatch = next(root.iter("MultiPatch"), None)
    glued = any(
        (part.text or "").strip() for part in root.iter() if part.tag.startswith("interface")
    )
    listed = {word for part in root.iter("patches") for word in (part.text or "").split()}
    if multipatch is None or (len(geometries) == 1 and len(listed) <= 1 and not glued):
        return GeometryFile(_patches(geometries))
    return _multipatch(multipatch, geometries)
