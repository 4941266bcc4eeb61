"""Every error that Optihold raises on purpose."""


class OptiholdError(Exception):
    """Base of all the library's errors."""


class InputError(OptiholdError, ValueError):
    """An argument has the wrong shape, type or value."""


class PlantError(InputError):
    """The plant's equations or equilibrium cannot be used."""


class ProblemError(InputError):
    """The control problem has no solution as posed."""


class LimitError(InputError):
    """A size is past one of the limits in `optihold.limits`."""


class FileFormatError(InputError):
    """A file is damaged, foreign, ambiguous or from a newer release."""


class BuildError(OptiholdError, RuntimeError):
    """The kernels could not be compiled, cached or loaded."""


class ConvergenceError(OptiholdError, RuntimeError):
    """A solver did not reach an optimum. `work` is what it spent, as in `Solution.work`."""

    def __init__(self, *args: object, work: float = 0.0) -> None:
        super().__init__(*args)
        self.work = work


class InfeasibleError(ConvergenceError):
    """No trajectory was found that keeps the hard constraints. It names one that was broken."""


class NumericalError(OptiholdError, FloatingPointError):
    """Finite arguments gave a result that is not finite."""


class MissingDependencyError(OptiholdError, ImportError):
    """A feature needs an optional package that is not installed."""


class OptiholdWarning(UserWarning):
    """The library changed or doubts something, and went on."""
