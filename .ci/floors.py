"""Print the least versions that pyproject.toml allows, for the package and the extras given."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = re.findall(r"\w+", " ".join(sys.argv[1:]))
needs = project["dependencies"] + [x for e in extras for x in project["optional-dependencies"][e]]
print(*(re.sub(r"(\[.*\])?>=([\d.]+).*", r"==\2", x) for x in needs))
