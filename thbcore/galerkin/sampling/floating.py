"""The motions that no side holds, and the balance of the data against them.

A *rigid motion* is a u without flux: a constant, and for some equations a rotation. It is *free* on
a body of the domain if it vanishes wherever Dirichlet data, a Robin coefficient or a reaction act.
The solution is then unique only up to such motions r, and exists only if the data balance:
∫ f·r + ∫ g·r = 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thbcore.expressions.graph import ONE, ZERO, Node, coordinate, number, operate, total
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.irregularities import whole_faces
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.data_integrals import integrals, load_parts
from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.splines.quadrature.pieces import gauss
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

# The defect of the balance is measured as a share of ∫ |f·r| + ∫ |g·r|.
LARGEST_DEFECT = 1e-3  # a larger one is refused
NEGLIGIBLE_DEFECT = 1e-12  # a smaller one is round-off
NOTED_DEFECT = 1e-6  # a larger one is not the quadrature's, so the user is told of it


class Motion(NamedTuple):
    """A free rigid motion of one body of the domain."""

    body: int
    u: tuple[Node, ...]  # [n] its components on that body

    @property
    def is_constant(self) -> bool:
        """Whether it is a constant, which every space of splines holds."""
        return all(component.constant for component in self.u)


def _combined(weights: Floats, motions: list[tuple[Node, ...]]) -> tuple[Node, ...]:
    """A linear combination of some motions."""
    columns = zip(*motions, strict=True)
    return tuple(total(map(Node.__mul__, map(number, weights), column)) for column in columns)


def _holding_sides(problem: Problem, body: int) -> list[int]:
    """The sides of a body on which one component is held, by its data or by what acts on it."""
    bodies = problem.geometry.mesh.gluing.bodies.repeat(2 * problem.dim)
    sides = np.flatnonzero(bodies == body).tolist()
    fixed = [side for side in problem.dirichlet_sides if side in sides]
    if fixed and _has_only_constants(problem):
        return fixed
    # The reaction of a dual problem, c - div b, says nothing of its free motions.
    primal = replace(problem.expressions, reaction=problem.coefficients.reaction)
    reaction = integrals(problem.with_expressions(primal), ("reaction",)).size[body]
    if reaction or problem.data.equation.holds(problem.component):
        return sides
    robin = problem.robin_sides
    return fixed + [s for s in robin if integrals(problem, ("robin",), (s,)).size[body]]


def _on_sides(problem: Problem, sides: list[int], nodes: list[Node]) -> Iterator[Floats]:
    """Yield the values [points, nodes] of some expressions on some sides."""
    geometry = problem.geometry
    for elements, whole in whole_faces(geometry.mesh, sides):
        whole = replace(whole, rule=gauss((4,) * problem.dim, whole.rule.normal))
        frame = geometry.chart(geometry.mesh, elements).at(whole)
        yield np.column_stack([whole.flat(v).ravel() for v in Program(nodes)(frame.variables)])


def _free_on(problem: Problem, body: int) -> list[tuple[Node, ...]]:
    """A basis of the free motions of one body. The constants come first."""
    geometry, all_ = problem.geometry, range(problem.components)
    held = [_holding_sides(one, body) for one in problem.by_component]
    constants = [tuple(ONE if i == k else ZERO for i in all_) for k in all_]
    centre = np.mean(geometry.box[:-1], axis=1).ravel()
    x = [(coordinate(a) - centre[a]) / geometry.size for a in range(problem.space_dim)]
    others = [tuple(u) for u in problem.data.equation.rigid_motions(x)]
    free = [constants[i] for i in all_ if not held[i]]
    if set(problem.clamped_sides) & set(held[0]):
        return []
    if not (others and any(held)):
        return free + others
    # A rotation about the right axis may still vanish on all that is held.
    count, others = len(others), others + [constants[i] for i in all_ if held[i]]
    rows = [v for i in all_ for v in _on_sides(problem, held[i], [u[i] for u in others])]
    values = np.vstack(rows)
    squares, weights = np.linalg.eigh(values.T @ values / len(values))
    scaled = (w / max(w[:count], key=abs) for w in weights.T[squares < SEAM_GAP**2])
    return free + [_combined(w.round(12), others) for w in scaled]


@lru_cache(maxsize=16)
def free_motions(problem: Problem) -> tuple[Motion, ...]:
    """The motions up to which the solution is unique."""
    bodies = np.unique(problem.geometry.mesh.gluing.bodies).tolist()
    return tuple(Motion(body, u) for body in bodies for u in _free_on(problem, body))


@lru_cache(maxsize=64)
def _loads_on(problem: Problem, u: tuple[Node, ...]) -> Floats:
    """[3, 3, bodies] the `load_parts` of the data times a motion."""
    with_u = problem.with_expressions(problem.expressions.with_solution(u))
    return np.array(load_parts(with_u, "solution"))


def loads_on_motions(problem: Problem) -> Floats:
    """[motions, 3, 3] ∫ f·r, and ∫ g·r on Neumann and on Robin sides, each as `Integrals`."""
    return np.array([_loads_on(problem, u)[..., body] for body, u in free_motions(problem)])


def _product(problem: Problem, first: Motion, second: Motion) -> float:
    """The L² product of two motions."""
    if first.body != second.body or (node := total(map(Node.__mul__, first.u, second.u))) is ZERO:
        return 0.0
    with_product = problem.with_expressions(replace(problem.expressions, density=node))
    return float(integrals(with_product, ("density",)).value[first.body])


def _has_only_constants(problem: Problem) -> bool:
    """Whether the equation is a scalar one of second order, which any Dirichlet side holds."""
    return problem.components == problem.data.equation.order == 1


def _unheld(problem: Problem, body: int) -> str:
    """The words for a body that has a free motion."""
    words = (
        "with no Dirichlet side" if _has_only_constants(problem) else "where no side holds a motion"
    )
    several = problem.geometry.mesh.gluing.bodies.any()
    return f"{words} on the piece of patch {body + 1}" if several else words


def _unbalanced(problem: Problem, motion: Motion, parts: Floats) -> InputError:
    """The error for data that do not balance, from their `loads_on_motions`."""
    size, sums = parts[:, 1].sum(), np.array([parts[0, 0], parts[1:, 0].sum()])
    unit = 1.0 if motion.is_constant else problem.geometry.size
    source, flux = np.where(abs(sums) > 1e-9 * size, unit * sums, 0.0)
    words = f"∫ f + ∫ g = 0, but ∫ f = {source:.6g} and, for the flux, ∫ g = {flux:.6g}"
    if not motion.is_constant:
        words = (
            f"but they turn the body: the moment of f is {source:.6g}, and of the flux {flux:.6g}"
        )
    elif problem.components > 1:
        words += f" in component {motion.u.index(ONE) + 1}"
    key = "neumann" if _has_only_constants(problem) and problem.flux_sides else "source"
    return InputError(
        f"problem.{key}: {_unheld(problem, motion.body)}, the data must balance, {words}"
    )


@lru_cache(maxsize=16)
def _excess(problem: Problem) -> list[tuple[Motion, float, float]]:
    """Each free motion of which f has too much, with that multiple and the share of its defect."""
    motions = () if problem.data.own_equation else free_motions(problem)
    for body, _ in motions:
        if any(integrals(one, ("convection",)).size[body] for one in problem.by_component):
            raise InputError(
                f"{problem.data.key_of('convection')}: {_unheld(problem, body)}, it needs a "
                "reaction or a Robin side"
            )
    if problem.exact or not motions:  # the data that follow from a solution balance by themselves
        return []
    loads = loads_on_motions(problem)
    defects, sizes, uncertain = loads.sum(axis=1).T
    # A load that is round-off in one direction is judged by the loads in the others.
    sizes = np.array([sizes[[m.body == body for m in motions]].max() for body, _ in motions])
    # What lies in a singularity may be several times what the rule has seen of it.
    shares = (abs(defects) - 10 * uncertain) / (sizes + 1e-300)
    # A dual load need not balance: it acts on the solution that has the given means.
    if (too_large := shares > LARGEST_DEFECT).any() and not problem.data.is_dual:
        raise _unbalanced(problem, motions[too_large.argmax()], loads[too_large.argmax()])
    if not (matters := shares > NEGLIGIBLE_DEFECT).any():
        return []
    gram = [[_product(problem, r, s) for s in motions] for r in motions]
    multiples = np.linalg.solve(gram, defects * matters)
    return [triple for triple in zip(motions, multiples, shares, strict=True) if triple[1]]


def taken_from_source(problem: Problem) -> Floats:
    """[motions] the multiple of each free motion that `balanced` takes from f."""
    multiples = {motion: multiple for motion, multiple, _ in _excess(problem)}
    return np.array([multiples.get(motion, 0.0) for motion in free_motions(problem)])


def balance_notes(problem: Problem) -> list[str]:
    """A sentence for each free motion against which the source is changed noticeably."""
    return [
        f"{_unheld(problem, motion.body)}, the data must balance, and they miss that by "
        f"{share:.1e} of their size: "
        + (f"the constant {multiple:.6g}" if motion.is_constant else "a rotation")
        + " is taken from the source"
        for motion, multiple, share in _excess(problem)
        if share > NOTED_DEFECT
    ]


@lru_cache(maxsize=16)
def balanced(problem: Problem) -> Problem:
    """The problem with free motions taken from f, so that its data balance.

    A large defect is refused, and so is a first-order term, under which the condition is another.
    """
    if not (excess := _excess(problem)):
        return problem
    bodies, patch = problem.geometry.mesh.gluing.bodies, coordinate(problem.space_dim)

    def on(body: int, i: int) -> Node:
        return total(number(c) * motion.u[i] for motion, c, _ in excess if motion.body == body)

    source = []
    for i, f in enumerate(problem.expressions.source):
        too_much = on(bodies[-1], i)
        for n in reversed(np.flatnonzero(np.diff(bodies)).tolist()):
            up_to_here = operate("<", patch, number(n + 1.5))
            too_much = operate("where", up_to_here, on(bodies[n], i), too_much)
        source.append(f - too_much)
    return problem.with_expressions(replace(problem.expressions, source=source))
