"""Upper limits on the size of a user's input, well above what real use needs.

The table of limits in docs/keys.md repeats them.
"""

import math

CASE_BYTES = 2**23  # bytes in a case file, a study file, or a file of a user's methods
GEOMETRY_BYTES = 2**24  # bytes in a geometry file, also after unpacking
NESTING = 40  # levels of nesting in a YAML file or an expression
VALUES = 400_000  # values in a YAML file with its aliases expanded, or in a geometry file's list
EXPRESSION_CHARACTERS = 10_000  # characters in the text of one expression
EXPRESSION_TOKENS = 3_000  # symbols in an expression and in the definitions that it needs
DEFINITIONS = 200  # names under `define`
UNKNOWNS = 8  # components of the solution of an `equation`
DIMENSION = 6  # coordinates of the domain
EMBEDDING = 3  # coordinates of a surface or a curve
DEGREE = 10  # the polynomial degree p in one direction
SPLIT = 8  # parts per direction into which refinement splits an element
GAUSS_POINTS = 64  # Gauss points per direction
ELEMENT_POINTS = 2**18  # Gauss points on one element
ELEMENT_FUNCTIONS = 2401  # B-splines of one level on an element, Π(p + 1)
FIRST_MESH = 2**21  # elements of the first mesh
FIRST_MATRIX = 2**29  # entries of the first mesh's matrix, estimated as elements × Π(2p + 1)
GEOMETRY_LEVELS = 20  # the level of a refinement box of a THB geometry map
GEOMETRY_BOXES = 5_000  # refinement boxes of a THB geometry map
GEOMETRY_ELEMENTS = 2**18  # elements of a THB geometry map
CONTROL_POINTS = 50_000  # control points of a patch
VERTICES = 500  # vertices of a polygon
PATCHES = 5_000  # patches of a geometry
RUNS = 10_000  # combinations of parameters in all the grids of a study file
QUESTION = 1000  # characters in a study's `question`
EIGENVALUE = 200  # the number of an eigenvalue; all below it have to be computed too
REFINEMENTS = 200  # entries of `refine`
LOOKAHEAD = 100  # rounds of MARK and REFINE for one solve
MAGNITUDE = 1e40  # the absolute value of data, whose products and squares must fit a double


def sharp_elements(degree: tuple[int, ...], split: int) -> int:
    """The most elements of a mesh whose sharp constants are computed.

    They need the mesh with every element split twice, which may have 6·10⁶ Gauss points.
    """
    return 6_000_000 // math.prod((p + 1) * split**2 for p in degree)
