"""Running a benchmark's worker on the working tree, or on the package as a commit had it."""

import ast
import functools
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
TREE = "tree"
RELEASE = "84fc59c"
_RECIPE = ("maths", "identify", "select", "training", "recipes")


@functools.cache
def _snapshot(revision: str) -> tempfile.TemporaryDirectory:
    """A copy of the package, so that editing the tree does not change a run that is under way."""
    folder = tempfile.TemporaryDirectory()
    command = ["tar", "c", "--exclude=__pycache__"] if revision == TREE else ["git", "archive", revision]
    archive = subprocess.run([*command, "keras_drgp"], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "x"], cwd=folder.name, check=True, input=archive)
    return folder


def _code(path: Path) -> bytes:
    """A file without its comments and docstrings, which cannot change a result."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return ast.unparse(tree).encode()


def source_hash(revision: str, *further: str) -> str:
    """Changes with the recipe's source and any `further` folders, so that old results are not taken for new ones."""
    root = Path(_snapshot(revision).name, "keras_drgp")
    files = sorted(path for path in root.rglob("*.py") if revision != TREE or {*path.parts} & {*_RECIPE, *further})
    read = _code if revision == TREE else Path.read_bytes
    return hashlib.sha256(b"".join(map(read, files))).hexdigest()[:8]


def call(revision: str, function, *arguments):
    """`function(*arguments)` in a fresh process that imports that revision. Arguments and result are plain data."""
    module = Path(sys.modules[function.__module__].__file__).stem
    paths = os.pathsep.join([_snapshot(revision).name, str(Path(__file__).parent)])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_bytes(pickle.dumps(arguments))
        program = (
            f"import pickle, {module}; found = {module}.{function.__name__}(*pickle.load(open('in', 'rb'))); "
            "open('out', 'wb').write(pickle.dumps(found))"
        )
        done = subprocess.run(
            [sys.executable, "-c", program], cwd=folder, env=os.environ | {"PYTHONPATH": paths}, capture_output=True
        )
        if done.returncode:
            raise RuntimeError(f"{function.__name__} failed on {revision}:\n{done.stderr.decode()[-3000:]}")
        return pickle.loads(Path(folder, "out").read_bytes())
