"""Build docs/reference.md from the docstrings: python docs/make_reference.py"""

import enum
import inspect
import re
from pathlib import Path

import jaxcd

MODULES = (
    jaxcd,
    jaxcd.costs,
    jaxcd.datasets,
    jaxcd.penalties,
    jaxcd.samplers,
    jaxcd.theory,
    jaxcd.plot,
)
PAGE = Path(__file__).with_name("reference.md")


def exported(module):
    objects = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: value for name, value in objects.items() if not inspect.ismodule(value)}


def signature(value):
    """The arguments without annotations, or nothing for what users do not call."""
    made_by_jaxcd = inspect.isclass(value) and (
        value.__module__.startswith(("jaxcd._results", "jaxcd.theory", "jaxcd._status"))
        or inspect.isabstract(value)
    )
    if made_by_jaxcd or not callable(value):
        return ""
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(cls):
    """The public methods and properties that jaxcd defines on a class."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("jaxcd"):
            found |= {
                name: getattr(cls, name)
                for name, value in vars(base).items()
                if not name.startswith(("_", "tree_"))
                and (inspect.isfunction(value) or isinstance(value, property | classmethod))
            }
    return found


def as_markdown(docstring):
    text = inspect.cleandoc(docstring)
    text = re.sub(r"\n {8}(?=\S)(?=.*\S)", " ", text.split("\n>>>")[0])
    text = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE).strip()
    _, prompt, example = inspect.cleandoc(docstring).partition(">>>")
    return f"{text}\n\n```pycon\n{prompt}{example}\n```" if prompt else text


def describe(name, value):
    parts = [f"### `{name}{signature(value)}`", as_markdown(value.__doc__)]
    if inspect.isclass(value):
        if issubclass(value, enum.Enum):
            parts.append("Members: " + ", ".join(f"`{member.name}`" for member in value) + ".")
        for member, function in members(value).items():
            inherited = issubclass(value, jaxcd.Method) and value is not jaxcd.Method
            if not (inherited and hasattr(jaxcd.Method, member)):
                text = as_markdown(inspect.getdoc(function))
                parts.append(f"**`.{member}{signature(function)}`** {text}")
    return parts


def reference():
    parts = ["# Reference", "Built from the docstrings by `python docs/make_reference.py`."]
    for module in MODULES:
        parts += [f"## `{module.__name__}`", as_markdown(module.__doc__)]
        for name, value in exported(module).items():
            parts += describe(name, value)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
