"""The arguments of a form, and how a form's coefficients are read off it.

A form is a Python function such as `dot(u.grad, v.grad) + u * v`. It is linear in u and in v, so
it is a sum of terms: a coefficient, times one derivative of u, times one derivative of v. To find
all these coefficients, the form is called once with *probes* for u and v: functions of which one
derivative is 1 and all others are 0.

Every array that a form sees has its components first, and then the four axes
[probes of u, probes of v, points, pieces]. Any of these may have length 1, and numpy's
broadcasting does the rest.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, product
from operator import index
from typing import Any, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

POINT_AXES = 4  # the axes after the components

Derivative = tuple[int, ...]
"""The directions in which a function is differentiated, in rising order. () is its value."""
Slot = tuple[int, Derivative]
"""A derivative on one side of a face: 0 is the element's own side, and 1 its neighbour's."""


def derivatives(dim: int, order: int) -> list[Derivative]:
    """All distinct derivatives of one order."""
    return list(combinations_with_replacement(range(dim), order))


def tensor_of(dim: int, order: int, entry: Callable[[Derivative], Any]) -> Floats:
    """[d, …, d, the point axes] the derivatives of one order, from a function that gives each."""
    known = {along: entry(along) for along in derivatives(dim, order)}
    entries = [known[tuple(sorted(axes))] for axes in product(range(dim), repeat=order)]
    return as_components(entries, (dim,) * order)


def as_components(entries: Sequence[Any], shape: tuple[int, ...]) -> Floats:
    """One array [*shape, the point axes] from its entries, which are numbers or arrays."""
    arrays = np.broadcast_arrays(*entries)
    padding = (1,) * (POINT_AXES - arrays[0].ndim)
    return np.array(arrays).reshape(shape + padding + arrays[0].shape)


def read_only(values: Floats) -> Floats:
    """A view of an array that a form cannot change, since it may read the array again."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


class Field(NDArrayOperatorsMixin):
    """A scalar function at quadrature points, with its derivatives by the physical coordinates.

    In arithmetic and in numpy's functions, a field stands for its value.

    Args:
        tensor: takes a side (see `Slot`) and an order, and returns those derivatives.
    """

    def __init__(self, tensor: Callable[[int, int], Floats]) -> None:
        self._tensor = lambda side, order: read_only(tensor(side, order))

    @cached_property
    def value(self) -> Floats:
        """The function itself."""
        return self._tensor(0, 0)

    @cached_property
    def grad(self) -> Floats:
        """[d] the gradient."""
        return self._tensor(0, 1)

    @cached_property
    def hessian(self) -> Floats:
        """[d, d] the second derivatives."""
        return self._tensor(0, 2)

    @cached_property
    def laplacian(self) -> Floats:
        """The trace of the Hessian."""
        return read_only(np.trace(self.hessian, axis1=-POINT_AXES - 2, axis2=-POINT_AXES - 1))

    @cached_property
    def other(self) -> Self:
        """On an inner face, the function as the neighbouring element has it."""
        return type(self)(lambda side, order: self._tensor(1 - side, order))

    @cached_property
    def jump(self) -> Self:
        """On an inner face, the function minus `other`."""
        return type(self)(lambda s, order: self._tensor(s, order) - self._tensor(1 - s, order))

    @cached_property
    def mean(self) -> Self:
        """On an inner face, the mean of the function and `other`."""
        return type(self)(lambda _, order: (self._tensor(0, order) + self._tensor(1, order)) / 2)

    def __bool__(self) -> bool:
        raise ValueError("The truth value of a field differs from point to point")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.value, dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `u += 1` makes a new array, and leaves the field as it is
        values = (x.value if isinstance(x, Field) else x for x in inputs)
        return getattr(ufunc, method)(*values, **options)


class VectorField(Field):
    """A field with n components, which are the first axis of its arrays. `field[i]` is one."""

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, component: int) -> Field:
        i = range(len(self))[index(component)]  # an IndexError ends a loop over the components
        return Field(lambda side, order: self._tensor(side, order)[i])


def _as_tensor(given: Any) -> Floats:
    """An array with the point axes, from one that has them or from (nested) lists of such."""
    if isinstance(given, list | tuple) or 0 < np.ndim(given) < POINT_AXES:
        parts = [_as_tensor(entry) for entry in given]
        return np.stack(np.broadcast_arrays(*parts))
    return np.asanyarray(given) if np.ndim(given) else np.reshape(given, (1,) * POINT_AXES)


def dot(left: ArrayLike, right: ArrayLike) -> Floats:
    """The product of two vectors, or of a matrix and a vector or a matrix, at each point of a form.

    Args:
        left: a vector or a matrix of a form, such as `u.grad`, or a list such as `[1, at.x[0]]`.
        right: likewise.

    Returns:
        The sum over the last component of `left` and the first of `right`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> mesh = thbcore.first_mesh(case)
        >>> squares = thbcore.integrate(lambda at: thbcore.dot(at.x, at.x), case, mesh)
        >>> print(f"{squares.sum():.4f}")  # ∫ x² + y²
        0.6667
    """
    a, b = _as_tensor(left), _as_tensor(right)
    shapes = a.shape[:-POINT_AXES], b.shape[:-POINT_AXES]
    if not all(shapes) or shapes[0][-1] != shapes[1][0]:
        raise InputError(
            f"dot cannot multiply components of the shapes {shapes[0]} and {shapes[1]}"
        )
    a = np.moveaxis(a, len(shapes[0]) - 1, 0)
    a = a.reshape(*a.shape[:-POINT_AXES], *(1,) * (len(shapes[1]) - 1), *a.shape[-POINT_AXES:])
    total = a[0] * b[0]
    for k in range(1, len(a)):
        total = total + a[k] * b[k]
    return total


class Probes:
    """Several functions at once, to stand for u or for v.

    Args:
        slots: the derivatives that are not 0 in all of them.
        axis: 0 for u, and 1 for v.
        values: [slots, probes] the value of each slot in each probe; by default the identity.

    Attributes:
        field: what the form gets.
        count: the number of probes.
        used: the sides and the orders that the form has asked for.
    """

    def __init__(
        self, dim: int, slots: Sequence[Slot], axis: int, values: Floats | None = None
    ) -> None:
        table = np.eye(len(slots)) if values is None else values
        rows = dict(zip(slots, table, strict=True))
        shape = tuple(table.shape[1] if k == axis else 1 for k in range(POINT_AXES))
        self.count = table.shape[1]
        self.used = used = set[tuple[int, int]]()

        def tensor(side: int, order: int) -> Floats:
            used.add((side, order))
            zeros = np.zeros(shape)
            return tensor_of(dim, order, lambda d: rows.get((side, d), zeros).reshape(shape))

        self.field = Field(tensor)
