"""What a program can use of the package: names, arguments and flags, as lines of text.

To record a release, run `python surface.py > released/COMMIT.txt` with that release installed.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import re
from importlib.metadata import entry_points

PAPERS = ("rust1987", "das1992", "cho2001", "gordon2009", "lorincz2005")
MODULES = ("bayesddc", "bayesddc_models", *(f"bayesddc_models.{paper}" for paper in PAPERS))


def calls(name, function):
    """A line for each way to pass each argument, and for each that may be left out or not."""
    for i, item in enumerate(inspect.signature(function).parameters.values()):
        if item.kind in (item.VAR_POSITIONAL, item.VAR_KEYWORD):
            yield f"{name}({'*' if item.kind is item.VAR_POSITIONAL else '**'})"
            continue
        if item.name == "self":
            continue
        own = i if item.kind is item.POSITIONAL_ONLY else item.name
        if item.kind is not item.POSITIONAL_ONLY:
            yield f"{name}({item.name}=)"
        if item.kind is item.POSITIONAL_OR_KEYWORD:
            yield f"{name}({item.name} at {i})"
        yield f"{name}({own} is {'required' if item.default is item.empty else 'optional'})"


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("bayesddc")


def members(name, cls, exported):
    bases = [base for base in cls.__mro__[1:] if base in exported]
    yield from (f"{name} is a {base.__name__}" for base in bases)
    if inspect.isfunction(cls.__init__):
        yield from calls(name, cls.__init__)
    names = {key for base in cls.__mro__ if is_ours(base) for key in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for key in sorted(key for key in names if not key.startswith("_")):
        member = getattr(cls, key, None)
        yield f"{name}.{key}"
        if inspect.isfunction(member) or inspect.ismethod(member):
            lines = list(calls(f"{name}.{key}", member))
            if f"{name}.{key}(**)" in lines and bases and hasattr(bases[-1], key):
                lines += calls(f"{name}.{key}", getattr(bases[-1], key))  # it passes them on
            yield from lines


def help_text(*command):
    main = next(iter(entry_points(group="console_scripts", name="bayesddc"))).load()
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags():
    for command in ["", *re.findall(r"(?m)^    (\w+)", help_text())]:
        for flag in sorted(set(re.findall(r"(?m)^  (--[\w-]+)", help_text(*command.split())))):
            yield f"bayesddc {command} {flag}"
        yield f"bayesddc {command}".strip()


def surface():
    modules = [importlib.import_module(name) for name in MODULES]
    exports = [(m, key, getattr(m, key)) for m in modules for key in sorted(m.__all__)]
    classes = [thing for *_, thing in exports if isinstance(thing, type)]
    lines = list(flags())
    for module, key, thing in exports:
        lines.append(f"{module.__name__}.{key}")
        if isinstance(thing, type) and is_ours(thing):
            lines += members(key, thing, classes)
        elif inspect.isfunction(thing):
            lines += calls(key, thing)
    return list(dict.fromkeys(lines))


if __name__ == "__main__":
    print("\n".join(surface()))
