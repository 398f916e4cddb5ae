"""Every public name and signature is a promise. public_names.txt lists them.

A line may be added, and a signature may gain arguments with defaults at its end. Any other change
to the list breaks somebody's program.
"""

import pathlib
import runpy

HERE = pathlib.Path(__file__).parents[1]
PUBLIC = runpy.run_path(str(HERE.parent / "docs" / "extensions" / "public.py"))


def names():
    for module in PUBLIC["MODULES"]:
        for name, value in PUBLIC["public_objects"](module):
            if brief := PUBLIC["in_brief"](module, value):
                yield f"{module}.{name}{brief}"
                continue
            yield f"{module}.{name}{PUBLIC['signature'](value)}"
            for heading, _ in PUBLIC["public_members"](value):
                yield f"{module}.{name}.{heading}"


def test_the_public_names_are_those_listed():
    assert list(names()) == (HERE / "public_names.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*names(), sep="\n")
