import base64
import dataclasses
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy as sp
from matplotlib import pyplot
from matplotlib.figure import Figure

import optihold as oh
from optihold import plants, plots
from optihold.io.tables import named
from optihold.plots import lettering
from optihold.report import mathml, pictures
from optihold.report.drawn_runs import drawn_run
from optihold.runtime.laws import lqr_law

ROBOT = plants.load("robot")
MARKUP = "<script>&amp;$\\frac{$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def law():
    return ROBOT.problem.design(ROBOT.region, degree=3, samples=64, tolerance=0.1)


@pytest.fixture(scope="module")
def run(law):
    return ROBOT.problem.simulate(law, [0, 0, 2], periods=5)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_states_are_drawn_between_the_samples(run, ax):
    assert plots.plot_states(run, ax, states=["theta", ROBOT.plant.states[0]], color="red") is ax
    assert [line.get_label() for line in ax.lines] == ["theta", "a"]
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [run.t_fine, run.x_fine[:, 2]])


def test_inputs_are_drawn_held(run, ax):
    (line,) = plots.plot_inputs(run, ax, inputs=1).lines
    assert (line.get_drawstyle(), ax.get_ylabel()) == ("steps-post", "omega")
    np.testing.assert_array_equal(line.get_ydata(), [*run.u[:, 1], run.u[-1, 1]])


def test_a_path_makes_its_own_axes(run):
    flat, solid = plots.plot_path(run), plots.plot_path(run, states=(2, 0, 1))
    np.testing.assert_array_equal(flat.lines[0].get_xydata(), run.x_fine[:, :2])
    np.testing.assert_array_equal(solid.lines[0].get_data_3d(), run.x_fine[:, [2, 0, 1]].T)
    pyplot.close("all")


def test_a_slice_shows_the_law(law, ax):
    (line,) = plots.plot_law(law, ax, states="theta", input="omega", at=[0.5, 0, 0]).lines
    np.testing.assert_allclose(line.get_xydata()[-1], [2, law([0.5, 0, 2])[1]])
    plots.plot_law(law, ax, states=(0, 2), span=[(0, 1), (1, 2)])
    assert ax.collections[0].zmin == pytest.approx(min(law([[1, 0, 1], [1, 0, 2]])[:, 0]))


def test_a_wrong_choice_is_named(run, ax):
    with pytest.raises(oh.InputError, match="one of a, b, theta"):
        plots.plot_states(run, ax, states=3)
    with pytest.raises(oh.InputError, match="replay"):
        plots.plot_states(ROBOT.problem.solve([0, 0, 1]), ax)


def test_a_report_is_whole_in_one_file_and_keeps_names_as_text(tmp_path):
    x, u, k = (sp.Symbol(f"{letter}{MARKUP}") for letter in "_uk")
    plant = oh.Plant([x], [u], [x - k * x**3 + u], parameters={k: 1}, name=MARKUP)
    problem = oh.Problem(plant, Q=1, R=1, h=0.1)
    with pytest.warns(oh.OptiholdWarning, match="MISSES"):
        law = problem.design(oh.Box([-2], [2]), degree=2, samples=16, tolerance=1e-7)
    failed = dataclasses.replace(law.training, failed_starts=np.array([[7.5]]), reasons=(MARKUP,))
    law = dataclasses.replace(law, training=failed)
    path = oh.write_report(tmp_path / "report.html", problem, law, pictures=tmp_path)
    page = Page(path.read_text("utf-8"))
    assert "script" not in page.tags
    assert {"math", "mfrac", "msup"} <= page.tags
    assert law.validation.verdict in page.text
    assert f"A law for {MARKUP}" in page.text
    assert f"= 7.5{MARKUP}" in page.text
    embedded = {base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in page.links}
    assert embedded == {picture.read_bytes() for picture in tmp_path.glob("*.png")}
    assert len(page.links) == 4


def test_a_report_needs_the_laws_own_problem(tmp_path, law):
    with pytest.raises(oh.InputError, match="another R"):
        oh.write_report(tmp_path / "report.html", ROBOT.problem.replace(R=2), law)


@pytest.mark.parametrize("name", ["I_{zz}", "\\theta_1", "_", "__x", "x^", "a*/b", "&#60;b>", "}"])
def test_any_name_is_typeset_as_text(name):
    page = Page(mathml.formula(sp.Symbol(name) ** 2))
    assert page.tags <= {"math", "mi", "mn", "mo", "mrow", "msub", "msup", "msubsup"}
    shown = {"I_{zz}": "Izz2", "\\theta_1": "θ12", "a*/b": "a*/b2", "&#60;b>": "&#60;b>2"}
    assert shown.get(name, "2") in page.text


def test_branches_and_small_numbers_are_typeset():
    x = sp.Symbol("x")
    page = Page(mathml.formula(sp.Piecewise((2.5e-7, x < 1), (x, True))))
    assert "mtable" in page.tags
    assert page.text == "2.5·10−7if\u00a0x<1xotherwise"


def test_conditions_and_functions_are_well_formed_markup():
    x, b = sp.symbols("x b")
    conditions = [x < b, x <= b, x > b, sp.Ne(x, b), (x < 1) & (b > 2), (x < 1) | ~(b > 2)]
    functions = [sp.Abs(x), sp.Min(x, b), sp.sign(x), sp.Heaviside(x), sp.floor(x), sp.exp(-x * b)]
    for term in [*(sp.Piecewise((1, when), (x, True)) for when in conditions), *functions]:
        assert "x" in "".join(ElementTree.fromstring(mathml.formula(term)).itertext())
    assert "<mo>&lt;</mo>" in mathml.formula(sp.Piecewise((1, x < 1), (x, True)))


@pytest.mark.filterwarnings("error")
def test_no_name_is_drawn_with_a_missing_glyph(law, run):
    # The default font lacks all three. Matplotlib ships another with の, and none has U+0378.
    names = {"state_names": ("角度", "の", "a\u0378"), "input_names": ("力", "の")}
    law, run = dataclasses.replace(law, **names), dataclasses.replace(run, **names)
    figure = Figure()
    states = plots.plot_states(run, figure.add_subplot(221))
    plots.plot_inputs(run, figure.add_subplot(222), inputs=1)
    plots.plot_path(run, figure.add_subplot(223, projection="3d"), states=(0, 2, 1))
    plots.plot_law(law, figure.add_subplot(224), states=(0, 1), input=1)
    figure.savefig(io.BytesIO())
    pictures.excess(law, law.validation)
    first = "角度" if lettering.can_draw("角度") else "x[0]"
    assert [line.get_label() for line in states.lines] == [first, "の", "x[2]"]


def test_a_million_periods_are_drawn_with_few_points_and_every_peak(run, ax):
    x = np.random.default_rng(0).uniform(-1, 1, (1_000_001, 3))
    x[123_457, 0], x[765_431, 0] = 9, -7
    long = dataclasses.replace(run, x=x, u=x[:-1, :2], h=2e-5)
    plots.plot_states(long, ax, states=0)
    plots.plot_inputs(long, ax, inputs=0)
    for t, y in (line.get_data() for line in ax.lines):
        assert len(t) < 20_000
        assert [t[0], t[y.argmax()], t[y.argmin()], t[-1]] == pytest.approx(
            [0, 2.46914, 15.30862, 20]
        )


def test_a_fast_sampled_response_is_drawn_to_its_end():
    x, u = sp.symbols("x u")
    problem = oh.Problem(oh.Plant([x], [u], [u]), Q=1, R=1, h=1e-3)
    runs = pictures.runs_from(problem, lqr_law(problem.sampled), np.ones(1), problem.lqr.S.item())
    assert [abs(run.x[-1, 0]) < 0.02 for run in runs.values()] == [True] * 3


@pytest.mark.parametrize(("width", "most_calls"), [(2, 1000), (2000, np.inf)])
def test_a_long_drawn_run_is_the_laws_own(law, width, most_calls, monkeypatch):
    problem, start = ROBOT.problem.replace(h=1e-4), np.array([0.5, -1, 2])
    law, calls, evaluate = dataclasses.replace(law, h=1e-4), [], oh.Law.__call__
    monkeypatch.setattr(oh.Law, "__call__", lambda *given: calls.append(1) or evaluate(*given))
    run = drawn_run(problem.sampled, law, start, 2000, np.full(3, width))
    assert len(calls) < most_calls
    np.testing.assert_allclose(run.u, law(run.x[:-1]), atol=1e-4)


def test_the_report_says_only_what_was_measured(tmp_path, law):
    lower = law.validation.optimal_cost / 2
    claims = dataclasses.replace(
        law.validation, optimal_cost=lower, eigenvalues=np.array([0.99998]), searched=None
    )
    law = dataclasses.replace(law, validation=claims)
    text = Page(oh.write_report(tmp_path / "r.html", ROBOT.problem, law).read_text("utf-8")).text
    assert text.count("No optimum is drawn") == 2
    assert "moduli0.99998" in text


def test_figures_tell_a_state_from_a_large_equilibrium():
    assert named("rv", [6778137.25, 1 / 3], [6778137, 0]) == "r = 6778137.25, v = 0.333333"
