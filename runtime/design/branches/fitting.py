"""An atlas's nodes, in the form in which a piecewise law fits them."""

from dataclasses import replace

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.branches.atlas import BranchNodes
from optihold.runtime.design.fitting import Fitter
from optihold.runtime.design.nodes import joined
from optihold.runtime.design.work import Work
from optihold.runtime.laws.families.fit_data import Frame, Optima
from optihold.runtime.laws.law import Law


class BranchFitter(Fitter):
    """Nodes that know their second derivatives and rivals, and their images in a `mirror`."""

    _nodes: BranchNodes

    def __init__(self, base: Law, nodes: BranchNodes, mirror: Array, work: Work) -> None:
        if mirror.any():
            nodes = joined([nodes, nodes.mirrored(np.ones(len(nodes), dtype=bool), base.u_eq)])
        super().__init__(base, nodes, work)

    def optima(self, count: int, frame: Frame) -> Optima:
        nodes = self._nodes.thinned(count, self._importance)
        optima = self._as_optima(nodes, frame, nodes.hessian, nodes.curvature)
        # An input just past its bound may have a great curvature, and must not be fitted exactly.
        side = np.sign(nodes.u - nodes.u.clip(self.base.lower, self.base.upper))
        return replace(optima, side=side, rival=nodes.rival)
