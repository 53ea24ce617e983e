"""Bounds on a case file, so that a slip of the keyboard is refused before it costs time or memory."""

FORMAT = 1

FILE_BYTES = 1_000_000
TOML_VALUES = 120_000
TOML_DEPTH = 32

# All expressions of a file together, since it is their sum that takes time to parse.
EXPRESSION_CHARACTERS = 100_000
# One expression with its constants written out. UFL recurses over the depth.
EXPRESSION_SIZE = 100_000
EXPRESSION_DEPTH = 100
CONSTANTS = 10_000
REGIONS = 10_000
BOUNDARIES = 10_000
WELLS = 10_000
VARIABLES = 100  # tables of data, and of fields

CELLS = 4_000_000
VERTICES = 100_000
COARSE_DEGREE = 16
FINE_DEGREE = 24
REFINE = 24
UNKNOWNS = 10**12
LAYERS = 1_000
ITERATIONS = 10**9
STEPS = 10**9

PROBES = 20_000
KERNELS = 1_000
FRAMES = 100_000

# Element matrices, and the time to compile them, grow with its square.
CELL_UNKNOWNS = 1_000
