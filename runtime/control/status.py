"""What a controller reports of each period."""

from enum import IntFlag


class Status(IntFlag):
    """Flags that add up, and are 0 when all went well. The exported header has the same ones."""

    OK = 0
    BAD_MEASUREMENT = 1
    BAD_PARAMETERS = 2
    USED_LAST_PLAN = 4
    USED_FEEDBACK = 8
    LIMIT_BROKEN = 16
    TARGET_OUT_OF_REACH = 32
    ESTIMATE_LOST = 64
    PLAN_STRAYS = 128
    OUT_OF_MEMORY = 256

    @property
    def meaning(self) -> str:
        """A sentence for each flag."""
        return " ".join(_MEANINGS[flag] for flag in self)


_MEANINGS = {
    Status.BAD_MEASUREMENT: "A measurement is not finite, so the model's prediction stood in.",
    Status.BAD_PARAMETERS: (
        "A parameter is not finite, or no steady state was found at the parameters, so the last "
        "good ones stay in force."
    ),
    Status.USED_LAST_PLAN: "No iteration succeeded, so the input is from the last good plan.",
    Status.USED_FEEDBACK: "There is no good plan, so the input is the law's or LQR's.",
    Status.LIMIT_BROKEN: "A hard limit is broken, or is not expected to be kept.",
    Status.TARGET_OUT_OF_REACH: (
        "The steady state at these parameters breaks a limit, cannot be stabilised, or is not "
        "where the running cost is least."
    ),
    Status.ESTIMATE_LOST: "The estimate was not finite or had no steady state, so it began again.",
    Status.PLAN_STRAYS: (
        "The plan ends no nearer to the target than it begins. The horizon may be too short, or "
        "the target out of reach from here."
    ),
    Status.OUT_OF_MEMORY: (
        "The memory is too small for this processor, so the input is the equilibrium's."
    ),
}
