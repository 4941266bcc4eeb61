"""The work of closed loops under a network, in the units of runtime/design/work.py."""

from optihold.runtime.design.network.case import Case
from optihold.runtime.design.work import of_operations
from optihold.runtime.laws.families.regression import Shape

# These are measured. Python's own operations on one period of a batch, forward and back.
_PERIOD_OVERHEAD = 1.3e5
# Operations for each run's period: in itself, and for each entry of a step's sensitivities.
_PER_PERIOD, _PER_ENTRY = 200, 0.6
# A run without its gradient takes this share of all that.
_FORWARD_SHARE = 0.4
# Keeping an input set takes about as much as the rest of a period.
_WITH_INPUT_SET = 2


def of_runs(
    case: Case, shape: Shape, length: float, evaluations: float, *, with_gradient: bool = False
) -> float:
    """For a batch whose longest run has `length` periods, and all runs `evaluations`."""
    problem = case.problem
    rows = problem.steps * (problem.n + sum(limit.is_on_path for limit in problem.limits))
    entries = (problem.stage_states + problem.m) * rows
    each = _PER_PERIOD + _PER_ENTRY * entries + shape.pass_operations
    operations = _PERIOD_OVERHEAD * length + each * evaluations
    operations *= _WITH_INPUT_SET if case.input_set else 1
    return of_operations(operations * (1 if with_gradient else _FORWARD_SHARE))
