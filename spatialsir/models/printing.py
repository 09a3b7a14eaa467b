"""Expression trees as plain text and as LaTeX."""

from __future__ import annotations

import math

from spatialsir.models.expression import COMPARISONS, Node

_BINDING = {"<": 1, "<=": 1, "==": 1, "+": 2, "-": 2, "neg": 2, "*": 3, "/": 3, "**": 5}
_TIGHTEST = 9  # A leaf or a function's call, which never needs brackets.
_LATEX_OPERATORS = {"*": r"\,", "<=": r"\le", "==": "="}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi psi "
    "omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)


def _operands(tree: Node, texts: list[str], brackets: str) -> list[str]:
    """The operands' texts, bracketed where they bind less tightly than the operator."""
    own = _BINDING[tree.op]
    # On a side that the operator does not group to, an equal binding needs brackets as well.
    left = own + 1 if tree.op in ("**", "neg", *COMPARISONS) else own
    right = own + 1 if tree.op in ("-", "/", *COMPARISONS) else own
    return [
        brackets % text if _BINDING.get(arg.op, _TIGHTEST) < least else text
        for arg, text, least in zip(tree.args, texts, (left, right), strict=False)
    ]


def as_text(tree: Node) -> str:
    """The tree as an expression that parses back to the same value."""
    if tree.op == "number":
        return "pi" if tree.number == math.pi else repr(tree.number).removesuffix(".0")
    if tree.op == "name":
        return tree.name
    texts = [as_text(arg) for arg in tree.args]
    if tree.op not in _BINDING:
        return f"{tree.op}({', '.join(texts)})"
    texts = _operands(tree, texts, "(%s)")
    return f"-{texts[0]}" if tree.op == "neg" else f" {tree.op} ".join(texts)


def latex_name(text: str) -> str:
    """A name as mathematics: `beta_1` is a Greek letter with a subscript."""
    stem, _, rest = text.partition("_")
    letters = stem.rstrip("0123456789")
    digits = stem.removeprefix(letters)
    subscript = ",".join(part for part in [digits, *rest.split("_")] if part)
    if letters in _GREEK.split():
        letters = f"\\{letters}"
    elif not letters:
        letters = r"\mathrm{\_}"
    elif len(letters) > 1:
        letters = rf"\mathrm{{{letters}}}"
    return letters + (rf"_{{\mathrm{{{subscript}}}}}" if subscript else "")


def as_latex(tree: Node) -> str:
    """The tree as LaTeX."""
    if tree.op == "name":
        return latex_name(tree.name)
    if tree.op == "number":
        return as_text(tree).replace("pi", r"\pi")
    texts = [as_latex(arg) for arg in tree.args]
    if tree.op == "/":
        return rf"\frac{{{texts[0]}}}{{{texts[1]}}}"
    if tree.op not in _BINDING:
        return rf"\operatorname{{{tree.op}}}\left({', '.join(texts)}\right)"
    wrapped = _operands(tree, texts, r"\left(%s\right)")
    if tree.op == "**":
        return f"{{{wrapped[0]}}}^{{{texts[1]}}}"
    if tree.op == "neg":
        return f"-{wrapped[0]}"
    if tree.op == "*" and texts[1][0].isdigit():  # Side by side, 2 and 3 would read as 23.
        return r" \cdot ".join(wrapped)
    return f" {_LATEX_OPERATORS.get(tree.op, tree.op)} ".join(wrapped)
