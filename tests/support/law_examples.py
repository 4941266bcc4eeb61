"""Laws of each family with made-up numbers, for tests that need no solver."""

from dataclasses import replace

import numpy as np

from optihold.runtime.laws import Law, families
from optihold.runtime.laws.chebyshev import Series
from optihold.runtime.laws.data import Feasibility
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.mls import MovingLeastSquares
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.piecewise.family import Piecewise
from optihold.runtime.laws.families.piecewise.monomials import monomial_count
from optihold.runtime.laws.families.polynomial import Polynomial, term_count
from optihold.runtime.laws.families.rbf import Radial
from optihold.runtime.laws.regions import Box
from optihold.runtime.laws.schedule import Schedule

FAMILIES = tuple(families.FAMILIES)


def example_correction(family, n, outputs, random, degree=5):
    transform = np.eye(n) / 2 + 0.05 * random.normal(size=(n, n))
    frame = Frame(transform, np.full(n, -0.9), np.ones(n))
    if family == "polynomial":
        return Polynomial(frame, degree, random.normal(size=(term_count(n, degree), outputs)))
    places = random.uniform(-1, 1, (40, n))
    values = random.normal(size=(40, outputs))
    if family == "rbf":
        return Radial(frame, places, random.uniform(0.5, 20, 40), values)
    if family == "network":  # Its first input is an angle.
        shapes = [(6, n + 3), (6, 7), (6, 7), (outputs, n + 9)]
        layers = tuple(random.normal(size=shape) / 2 for shape in shapes)
        return Network(frame, layers, random.uniform(1, 9, n), 0.8 * np.eye(n)[0], "sine")
    if family == "piecewise":
        return _piecewise(frame, n, outputs, random)
    assert family == "mls", f"Add an example of the family {family}."
    gradients = random.normal(size=(40, outputs, n))
    places[0], values[0], gradients[0] = 0, 0, 0
    return MovingLeastSquares(frame, 8, places, values, gradients, np.ones(outputs))


def _piecewise(frame, n, outputs, random):
    """Three cells, of two pieces, one and three. The first holds the equilibrium."""
    planes = np.column_stack([random.normal(size=(2, n)), [0.1, -0.05]])
    centres, laws = (
        random.uniform(-0.5, 0.5, (3, n)),
        random.normal(size=(6, monomial_count(n, 2), outputs)),
    )
    gates = random.normal(size=(3, monomial_count(n, 3)))
    centres[0], laws[0, : n + 1], gates[0, 0] = 0, 0, 0.1
    children, first = np.array([[2, 1], [3, 4]]), np.array([0, 2, 3, 6])
    reach = random.uniform(0.4, 1, (3, n))
    return Piecewise(
        frame, (2, 3), random.normal(size=n), planes, children, centres, reach, first, laws, gates
    )


def example_law(family, n=3, m=2, seed=0, degree=5):
    """The last state is periodic, and the first input bounded."""
    random = np.random.default_rng(seed)
    x_eq, u_eq = random.normal(size=n), random.normal(size=m)
    bounded = np.arange(m) == 0
    return Law(
        name="example",
        state_names=tuple(f"x{i}" for i in range(n)),
        input_names=tuple(f"u{i}" for i in range(m)),
        h=0.1,
        x_eq=x_eq,
        u_eq=u_eq,
        K=random.normal(size=(m, n)),
        S=np.eye(n),
        lower=np.where(bounded, u_eq - 1.1, -np.inf),
        upper=np.where(bounded, u_eq + 0.7, np.inf),
        periods=np.where(np.arange(n) == n - 1, 2 * np.pi, 0.0),
        correction=example_correction(family, n, m, random, degree),
        value_correction=example_correction("polynomial", n, 1, random, 3),
        description={"plant": {"name": "example"}},
        region=Box(x_eq - 1, x_eq + 1),
    )


def limited_law(family="polynomial", n=3, m=2, memory=2, scheduled=False):
    """With earlier inputs, bounds on the first rate and on two states, and a feasible set.

    A schedule is on a in [1, 3] and b in [-1, 0]. Its corrections do not vanish as they should.
    """
    law, random = example_law(family, n, m), np.random.default_rng(2)
    size, states = n + memory * m, np.arange(n)
    width = size + 2 * scheduled
    law = replace(
        law,
        K=random.normal(size=(m, size)) / 2,
        S=np.eye(size),
        correction=example_correction(family, width, m, random, 2),
        value_correction=example_correction("polynomial", width, 1, random, 2),
        feasibility=Feasibility(0.2, example_correction(family, width, 1, random, 2)),
        memory=memory,
        rate_lower=np.where(np.arange(m) == 0, -0.3, -np.inf) if memory else None,
        rate_upper=np.where(np.arange(m) == 0, 0.1, np.inf) if memory else None,
        state_lower=np.where(states == n - 1, law.x_eq - 0.8, -np.inf),
        state_upper=np.where(states == 0, law.x_eq + 0.9, np.inf),
        description={"plant": {"name": "example", "parameters": {"c": 5.0, "b": -0.5, "a": 2.0}}},
    )
    if not scheduled:
        return law
    degrees = np.array([[0, 0], [1, 0], [2, 1], [0, 3]])  # All but the first are 0 at the centre.
    equilibrium, K, S = (
        Series(degrees, np.vstack([centre.ravel(), 0.03 * random.normal(size=(3, centre.size))]))
        for centre in (np.append(law.x_eq, law.u_eq), law.K, law.S)
    )
    ranges = np.array([1.0, -1.0]), np.array([3.0, 0.0]), np.array([2.0, -0.5])
    return replace(law, schedule=Schedule(("a", "b"), *ranges, equilibrium, K, S))


def arguments_about(law, count=300, spread=1.0):
    """Batches of x, previous and parameters."""
    random = np.random.default_rng(3)
    previous = law.u_eq + spread * random.uniform(-0.6, 0.6, (count, law.memory, law.m))
    ranges = law.schedule.ranges if law.schedule else {}
    parameters = {name: random.uniform(*ends, count) for name, ends in ranges.items()}
    return states_about(law, count, spread), previous, parameters


def states_about(law, count=300, spread=1.0):
    return law.x_eq + spread * np.random.default_rng(1).uniform(-1, 1, (count, law.n))
