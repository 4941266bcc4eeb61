"""The kinds of correction that a law can add to LQR. correction.py has their protocol."""

from optihold.runtime.laws.families import mls, network, polynomial, rbf
from optihold.runtime.laws.families.correction import Family
from optihold.runtime.laws.families.piecewise.family import Piecewise

# A design tries them in this order, and stops at the first law that is good enough.
FAMILIES: dict[str, Family] = {
    each.family: each
    for each in (
        polynomial.Polynomial,
        rbf.Radial,
        mls.MovingLeastSquares,
        network.Network,
        Piecewise,
    )
}
