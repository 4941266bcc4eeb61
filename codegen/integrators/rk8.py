"""Cooper and Verner's explicit method of order 8 in 11 stages (1972).

Its weights are those of Lobatto's five-point rule. None is negative, so neither is a period's cost.
"""

from optihold.codegen.integrators.integrator import Integrator

# Either root gives order 8. The negative one has the smaller error, and is stable for longer steps.
_R = -(21**0.5)

# fmt: off
INTEGRATOR = Integrator(
    name="rk8",
    label="RK8",
    order=8,
    a=(
        (),
        (1 / 2,),
        (1 / 4, 1 / 4),
        (1 / 7, (-7 - 3 * _R) / 98, (21 + 5 * _R) / 49),
        ((11 + _R) / 84, 0, (18 + 4 * _R) / 63, (21 - _R) / 252),
        ((5 + _R) / 48, 0, (9 + _R) / 36, (-231 + 14 * _R) / 360, (63 - 7 * _R) / 80),
        ((10 - _R) / 42, 0, (-432 + 92 * _R) / 315, (633 - 145 * _R) / 90, (-504 + 115 * _R) / 70,
         (63 - 13 * _R) / 35),
        (1 / 14, 0, 0, 0, (14 - 3 * _R) / 126, (13 - 3 * _R) / 63, 1 / 9),
        (1 / 32, 0, 0, 0, (91 - 21 * _R) / 576, 11 / 72, (-385 - 75 * _R) / 1152,
         (63 + 13 * _R) / 128),
        (1 / 14, 0, 0, 0, 1 / 9, (-733 - 147 * _R) / 2205, (515 + 111 * _R) / 504,
         (-51 - 11 * _R) / 56, (132 + 28 * _R) / 245),
        (0, 0, 0, 0, (-42 + 7 * _R) / 18, (-18 + 28 * _R) / 45, (-273 - 53 * _R) / 72,
         (301 + 53 * _R) / 72, (28 - 28 * _R) / 45, (49 - 7 * _R) / 18),
    ),
    b=(1 / 20, 0, 0, 0, 0, 0, 0, 49 / 180, 16 / 45, 49 / 180, 1 / 20),
)
# fmt: on
