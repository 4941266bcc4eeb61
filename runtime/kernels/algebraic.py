"""What the runtime knows of a DAE's algebraic part."""

from typing import NamedTuple

_LAST_EQUATION_BIT = 52  # As in optihold.h.


class AlgebraicPart(NamedTuple):
    """The names of the algebraic states, and each equation as a message names it."""

    names: tuple[str, ...] = ()
    equations: tuple[str, ...] = ()

    def end_of_branch(self, lost: float) -> str:
        """A clause on the equations that `lost` has bits for; see oh_period_lost_equations."""
        bits = int(lost)
        named = [g for k, g in enumerate(self.equations) if bits >> min(k, _LAST_EQUATION_BIT) & 1]
        return (
            f"the equilibrium's branch of {' and '.join(named)} cannot be followed: its "
            "Jacobian in the algebraic states turns singular, as at a fold or in q*Abs(q) at 0, or "
            "it leaves a function's domain"
        )
