"""Names of files and recordings, kept as text wherever they are shown."""

import re


def printable(name: str) -> str:
    """With escapes for line ends, a terminal's control codes and bytes that are no UTF-8."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in name)


def in_plot(name: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return printable(name).replace("$", r"\$")


def in_markdown(name: str) -> str:
    """An underscore within a word is no markup, and reads better left alone."""
    return re.sub(r"[\\`*<\[$~&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(name))


def in_csv(name: str) -> str:
    """A spreadsheet reads a cell that starts with one of these as a formula."""
    return "'" * name.startswith(("=", "+", "-", "@")) + printable(name)
