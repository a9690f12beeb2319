"""The public names of the package. To pin new ones: python -m tests.api > tests/public_api.txt"""

import enum
import inspect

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


def public_api():
    for module in MODULES:
        for name, value in exported(module).items():
            yield name + signature(value)
            if not inspect.isclass(value):
                continue
            found = dict.fromkeys(inspect.get_annotations(value)) | members(value)
            for member in sorted(found):
                if not member.startswith("_"):
                    yield f"{name}.{member}{signature(found[member])}"
            if issubclass(value, enum.Enum):
                yield from (f"{name}.{member.name} = {member.value}" for member in value)


if __name__ == "__main__":
    print(*public_api(), sep="\n")
