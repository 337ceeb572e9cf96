"""Convection with streamline stabilisation (SUPG), for any case with a `convection`.

The residual is tested with τ b·∇v as well as with v.
"""

import numpy as np

import thbcore
from thbcore import dot


def upwind(v, at):
    """τ b·∇v, where τ = h / (2 p |b|) is reduced on elements with a Péclet number below 1."""
    speed = np.sqrt(dot(at.convection, at.convection))
    length, diffusion = at.h / (2 * at.p), at.diffusion[0, 0]
    return length**2 / np.maximum(speed * length, diffusion) * dot(at.convection, v.grad)


def stabilisation(u, v, at):
    second = (at.diffusion * u.hessian).sum(axis=(0, 1))
    first = dot(at.convection - at.div_diffusion, u.grad)
    return (first - second + at.reaction * u) * upwind(v, at)


def supg(case, mesh, previous):
    """The solver: the built-in matrix and load, plus the stabilisation."""
    space, p = thbcore.Space(mesh), max(case.degree)
    matrix = thbcore.stiffness_matrix(case, space)
    matrix += thbcore.assemble(stabilisation, case, space, p=p)
    load = thbcore.load_vector(case, space)
    load += thbcore.assemble(lambda v, at: at.source * upwind(v, at), case, space, p=p)
    return thbcore.solve_system(case, space, matrix, load, start=previous)
