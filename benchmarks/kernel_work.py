"""The kernel benchmarks' work, and C loops that do it with Optihold and with CasADi."""

import ctypes
import json
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import optihold as oh
from benchmarks.c_library import compile_library, load_library, source
from optihold import plants
from optihold.base.arrays import Array
from tests.support import casadi_oracle as oracle

POINTS = 1024


class Work:
    """States from a plant's region, with LQR's inputs and costates there."""

    def __init__(self, name: str) -> None:
        bundled = plants.load(name)
        problem = bundled.problem
        self.plant, self.kernels = bundled.plant, problem.kernels
        self.h, self.steps = problem.h, problem.steps
        x_eq, u_eq = self.plant.equilibrium
        self.x = bundled.region.sample(POINTS, 0)
        self.u = u_eq - (self.x - x_eq) @ problem.lqr.K.T
        self.p = 2 * (self.x - x_eq) @ problem.lqr.S

    def through_python(self) -> list[Array]:
        found = self.kernels.hessian(self.x, self.u, self.p, h=self.h, steps=self.steps, workers=1)
        return [found.x, found.dx, found.du, found.hessian]


class OurLoop:
    """The sources that `build(out=)` writes, compiled as for the module and called from C."""

    def __init__(self, work: Work) -> None:
        with tempfile.TemporaryDirectory() as folder:
            oh.build(work.plant, out=folder)
            paths = sorted([*Path(folder).glob("*.h"), Path(folder, "period.c")])
            files = {path.name: path.read_text(encoding="utf-8") for path in paths}
            flags = json.loads(Path(folder, "optihold-build.json").read_bytes())["units"][
                "period.c"
            ]
        self.path = compile_library(files | source("our_loop.c"), [*flags, "-fvisibility=default"])
        self._function = ctypes.CDLL(str(self.path)).evaluate_points
        self._inputs = [work.x, work.u, work.p]
        self._settings = np.r_[work.h, work.steps, work.kernels.parameter_values()]
        self.outputs = [np.zeros_like(array) for array in work.through_python()]

    def arguments(self, batch: int) -> list[Any]:
        return [self._settings, POINTS, batch, *self._inputs, *self.outputs]

    def __call__(self, batch: int) -> None:
        if not self._function(*map(_for_c, self.arguments(batch))):
            raise FloatingPointError("The kernel's result is not finite.")


class CasadiLoop:
    """CasADi's generated C, which stores only nonzeros and half of the Hessian."""

    def __init__(self, work: Work, kernel: Any, optimisation: str) -> None:
        generator = ca.CodeGenerator("kernel")
        generator.add(kernel)
        files = {"kernel.inc": generator.dump()} | source("casadi_loop.c")
        self._function = load_library(files, [optimisation]).evaluate_points
        self._patterns = [kernel.sparsity_out(i) for i in range(3)]
        self._nonzeros = [np.zeros((POINTS, pattern.nnz())) for pattern in self._patterns]
        arrays = [work.x, work.u, work.p, *self._nonzeros]
        self._arguments = [POINTS, np.array([a.shape[1] for a in arrays], dtype=np.intc), *arrays]

    def __call__(self) -> None:
        self._function(*map(_for_c, self._arguments))

    @property
    def outputs(self) -> list[Array]:
        """The last call's results, laid out as ours are."""
        dense = [np.zeros((POINTS, *pattern.shape)) for pattern in self._patterns]
        for matrix, pattern, values in zip(dense, self._patterns, self._nonzeros, strict=True):
            matrix[:, *pattern.get_triplet()] = values
        end, jacobian, upper = dense
        dx, du = np.split(jacobian, [end.shape[1]], axis=2)
        return [end[..., 0], dx, du, upper + np.triu(upper, 1).transpose(0, 2, 1)]


def casadi_kernel(work: Work) -> Any:
    """The shortest function, after CSE, that CasADi's ways of differentiating give."""
    x, u, grid = oracle.rk4(work.plant, work.h, work.steps)
    z, p, end = ca.vertcat(x, u), ca.SX.sym("p", work.plant.n), ca.cse(grid[-1])
    jacobians = [ca.jacobian(end, z, {mode: False}) for mode in ("allow_forward", "allow_reverse")]
    hessian, slope = ca.hessian(ca.dot(p, end), z)
    plain = ca.jacobian(slope, z, {"allow_reverse": False})
    candidates = [
        ca.Function("kernel", [x, u, p], [end, jacobian, ca.triu(second)], {"cse": True})
        for jacobian in jacobians
        for second in (hessian, plain, plain.T)
    ]
    return min(candidates, key=lambda function: function.n_instructions())


def _for_c(argument: Any) -> Any:
    return argument.ctypes if isinstance(argument, np.ndarray) else argument
