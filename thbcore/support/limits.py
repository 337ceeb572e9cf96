"""Bounds on input, well above real use. The manual's table of limits repeats them."""

CASE_BYTES = 2**23
GEOMETRY_BYTES = 2**24
NESTING = 40
VALUES = 400_000  # in a YAML file, with its aliases expanded
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_TOKENS = 3_000
DEFINITIONS = 200  # names under `define`
DIMENSION = 6
DEGREE = 10
SPLIT = 8
GAUSS_POINTS = 64  # per direction
ELEMENT_POINTS = 2**18  # Gauss points on one element
ELEMENT_FUNCTIONS = 2401  # Π(p + 1)
FIRST_MESH = 2**21  # elements
FIRST_MATRIX = 2**29  # elements × Π(2p + 1) of the first mesh
GEOMETRY_LEVELS = 20
GEOMETRY_BOXES = 5_000
CONTROL_POINTS = 50_000
PATCHES = 5_000
RUNS = 10_000
QUESTION = 1000  # characters
REFINEMENTS = 200  # entries of `refine`
MAGNITUDE = 1e40  # of data, whose products and squares must fit a double
