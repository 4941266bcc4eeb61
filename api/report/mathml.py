"""A plant's equations in MathML, which browsers typeset with no script or font to fetch."""

import html
import re
from collections.abc import Iterator
from xml.dom.minidom import Element, Text

import sympy as sp
from sympy.printing.conventions import split_super_sub
from sympy.printing.mathml import MathMLPresentationPrinter

from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import (
    as_text,
    is_printable,
    is_variable,
    replace,
    variables_in,
)
from optihold.codegen.symbols.lookup import TableCall
from optihold.codegen.symbols.variables import name_of

# SymPy's text nodes mix entities with raw text. So that no name is read as an entity, the
# characters of markup travel as stand-ins from Unicode's private area.
_MARKUP = "<>&\"'"
_HIDE = {ord(character): 0xF0000 + k for k, character in enumerate(_MARKUP)}
_REVEAL = {0xF0000 + k: character for k, character in enumerate(_MARKUP)}


class _Printer(MathMLPresentationPrinter):  # type: ignore[misc]
    def _print_Piecewise(self, expression: sp.Piecewise) -> Element:
        table = self._element("mtable")
        for value, condition in expression.args:
            when = [self._element("mtext", "otherwise")]
            if condition is not sp.true:
                when = [self._element("mtext", "if\u00a0"), self._print(condition)]
            cells = self._element("mtd", self._print(value)), self._element("mtd", *when)
            table.appendChild(self._element("mtr", *cells))
        # A brace stretches only with a mathematics font, so the style sheet draws brackets.
        table.setAttribute("class", "cases")
        return table

    def _print_Function(self, call: sp.Function) -> Element:
        element: Element = super()._print_Function(call)
        if isinstance(call, TableCall):
            name = self._print(_display_symbol(sp.Symbol(call.lookup.name)))
            if marks := call.marks.removeprefix("^").replace("'", "′"):
                name = self._element("msup", name, self._element("mtext", marks))
            element.replaceChild(name, element.childNodes[0])
        return element

    def _print_Float(self, number: sp.Float) -> Element:
        digits, _, exponent = f"{float(number):.10g}".partition("e")
        if not exponent:
            return self._element("mn", digits)
        power = self._element("msup", self._element("mn", "10"), self._print(sp.S(int(exponent))))
        return self._element("mrow", self._element("mn", digits), self._element("mo", "·"), power)

    def _element(self, tag: str, *children: Element | str) -> Element:
        element: Element = self.dom.createElement(tag)
        for child in children:
            element.appendChild(self.dom.createTextNode(child) if isinstance(child, str) else child)
        return element


def equations(plant: Plant) -> Iterator[str]:
    """A <math> element for each equation."""
    rates = [
        f"<mfrac><mrow><mi>d</mi>{_markup(x)}</mrow><mrow><mi>d</mi><mi>t</mi></mrow></mfrac>"
        for x in plant.states
    ]
    if plant.discrete:
        rates = [f"<msup><mrow>{_markup(x)}</mrow><mo>+</mo></msup>" for x in plant.states]
    mass = sp.eye(plant.n) if plant.mass_matrix is None else plant.mass_matrix
    for row, right in zip(mass.tolist(), plant.dynamics, strict=True):
        left = "<mo>+</mo>".join(
            rate if m == 1 else f"<mrow><mo>(</mo>{_markup(m)}<mo>)</mo></mrow>{rate}"
            for m, rate in zip(row, rates, strict=True)
            if m != 0
        )
        yield f'<math displaystyle="true">{left}<mo>=</mo>{_markup(right)}</math>'
    for g in plant.algebraic_equations:
        yield f'<math displaystyle="true"><mn>0</mn><mo>=</mo>{_markup(g)}</math>'


def formula(expression: sp.Expr) -> str:
    """One expression as a <math> element."""
    return f"<math>{_markup(expression)}</math>"


def _markup(expression: sp.Expr) -> str:
    if not is_printable(expression):
        return f"<mtext>{html.escape(as_text(expression))}</mtext>"
    shown = {v: _display_symbol(v) for v in variables_in([expression]) if is_variable(v)}
    text = _serialised(_Printer()._print(replace([expression], shown)[0]))
    text = text.replace("<mo>-</mo>", "<mo>−</mo>").replace("<mn>-", "<mn>−")
    # A thin space tells the product m g from a symbol called mg.
    return text.replace("<mo>\u2062</mo>", '<mo rspace="0.17em">\u2062</mo>')


def _serialised(node: Element | Text) -> str:
    """SymPy's own serialiser leaves text unescaped, the < of a condition included."""
    if isinstance(node, Text):
        return html.escape(html.unescape(node.data).translate(_REVEAL))
    attributes = "".join(
        f' {k}="{html.escape(html.unescape(v))}"' for k, v in node.attributes.items()
    )
    inner = "".join(_serialised(c) for c in node.childNodes if isinstance(c, Element | Text))
    return f"<{node.tagName}{attributes}>{inner}</{node.tagName}>"


def _display_symbol(variable: sp.Expr) -> sp.Symbol:
    """A plain symbol whose name SymPy's printer can neither misread nor pass on as markup."""
    name = re.sub(r"\\(?=[A-Za-z])|(?<=[_^])\{|\}", "", name_of(variable)).translate(_HIDE)
    return sp.Symbol(name if split_super_sub(name)[0] else f"\u200b{name}")
