"""Every public name and signature is a promise. public_names.txt lists them.

A line may be added, and a signature may gain arguments with defaults at its end. Any other change
to the list breaks somebody's program.
"""

import pathlib
import runpy

HERE = pathlib.Path(__file__).parent
REFERENCE = runpy.run_path(str(HERE.parent / "docs" / "reference.py"))


def names():
    for module in REFERENCE["MODULES"]:
        for name, value in REFERENCE["public_objects"](module):
            if brief := REFERENCE["in_brief"](module, value):
                yield f"{module}.{name}{brief}"
                continue
            yield f"{module}.{name}{REFERENCE['signature'](value)}"
            for heading, _ in REFERENCE["public_members"](value):
                yield f"{module}.{name}.{heading}"


def test_the_public_names_are_those_listed():
    assert list(names()) == (HERE / "public_names.txt").read_text().splitlines()


def test_the_reference_is_up_to_date():
    assert REFERENCE["page"]() == REFERENCE["PAGE"].read_text(), "run python docs/reference.py"


if __name__ == "__main__":
    print(*names(), sep="\n")
