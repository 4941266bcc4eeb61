"""An atlas's nodes, in the form in which a piecewise law fits them."""

from dataclasses import replace

from optihold.runtime.design.branches.atlas import BranchNodes
from optihold.runtime.design.fitting import Fitter
from optihold.runtime.laws.families.fit_data import Frame, Optima


class BranchFitter(Fitter):
    """A fitter whose nodes know their second derivatives and their rivals."""

    _nodes: BranchNodes

    def optima(self, count: int, frame: Frame) -> Optima:
        nodes = self._nodes.thinned(count, self._importance)
        optima = self._as_optima(nodes, frame, nodes.hessian, nodes.curvature)
        return replace(optima, rival=nodes.rival)
