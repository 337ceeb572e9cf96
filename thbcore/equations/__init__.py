"""The equations: a folder for each. adaptivity/cases/equation.py says what one holds."""

from thbcore.adaptivity.cases.equation import Equation
from thbcore.equations.elasticity.equation import Elasticity
from thbcore.equations.general.equation import GeneralEquation
from thbcore.equations.plate.equation import Plate
from thbcore.equations.scalar.equation import ScalarEquation

# A problem has the last of these of which it gives a key, or else the first.
EQUATIONS: list[type[Equation]] = [ScalarEquation, Elasticity, Plate, GeneralEquation]
