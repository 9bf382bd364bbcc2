"""Write docs/api.md from the docstrings. A test fails when the two differ."""

import inspect
import re
from pathlib import Path

import skdecompound
from skdecompound import datasets, descent, inference, plotting

MODULES = [skdecompound, inference, plotting, datasets, descent]


def public_objects():
    """Yield the dotted name and object of each public class and function."""
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                yield f"{module.__name__}.{name}", member


def public_members(cls):
    """Yield the methods and properties that this package gives a class."""
    for name, member in inspect.getmembers(cls):
        function = getattr(member, "fget", member)
        ours = getattr(function, "__module__", "") or ""
        if not name.startswith("_") and ours.startswith("skdecompound"):
            yield name, function


def signature(function):
    if function in (descent.Functional, skdecompound.ReliabilityWarning):
        return ""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def markdown(docstring):
    parts = re.split(r"(?m)^(\w+)\n-+\n", docstring.replace("``", "`"))
    blocks = [parts[0].strip()]
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        if title == "Examples":
            body = f"```pycon\n{body[body.index('>>>') :].strip()}\n```"
        else:
            entries = re.findall(r"(?m)^(\S.*)\n((?: .*\n?)*)", body + "\n")
            body = "\n".join(
                f"- `{head}`: {' '.join(text.split())}" for head, text in entries
            )
        blocks.append(f"**{title}**\n\n{body}")
    return "\n\n".join(blocks)


def reference():
    blocks = [
        "# API reference",
        "Written from the docstrings by `python docs/make_api.py`.",
    ]
    owners = {}
    for name, member in public_objects():
        blocks += [f"## {name}", f"`{member.__name__}{signature(member)}`"]
        blocks.append(markdown(inspect.getdoc(member)))
        shared = []
        for method, function in (
            public_members(member) if inspect.isclass(member) else []
        ):
            if owners.setdefault(function, member) is not member:
                shared.append(f"`{method}`")
                owner = owners[function].__name__
                continue
            is_property = isinstance(getattr(member, method), property)
            arguments = "" if is_property else signature(function)
            blocks += [f"### {member.__name__}.{method}", f"`{method}{arguments}`"]
            blocks.append(markdown(inspect.getdoc(function)))
        if shared:
            blocks.append(f"Methods as for `{owner}`: {', '.join(shared)}.")
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
