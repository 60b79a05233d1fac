"""Gathers the wheels that a GPU node without a network needs to build, test and time gpuice.

They go to the folder `offline`, with a script that installs them there. See docs/gpu-nodes.md.

pip's own resolver cannot do this: it tests a requirement's markers against the Python that runs
it, not the node's, and it cannot leave out what the node has.
"""

import argparse
import email
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name, parse_wheel_filename

ROOT = Path(__file__).resolve().parents[1]
#: The build would fetch the first two by itself, and a bare Python may lack the last.
BUILD_TOOLS = ["cmake", "ninja", "pip"]
_MOST_ROUNDS = 40


class Node(NamedTuple):
    python: str  # as "3.12"
    machine: str
    glibc: str  # as "2.28"
    #: The version of each package that it has, or None where that is not known.
    packages: dict[str, str | None]

    def needs(self, requirement: Requirement, extras: Iterable[str]) -> bool:
        """Whether the requirement applies there, to a package with these extras."""
        facts = {
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
            "implementation_name": "cpython",
            "platform_python_implementation": "CPython",
            "os_name": "posix",
            "sys_platform": "linux",
            "platform_system": "Linux",
            "platform_machine": self.machine,
        }
        marker = requirement.marker
        return not marker or any(marker.evaluate(facts | {"extra": x}) for x in ["", *extras])

    def has(self, name: str, versions: SpecifierSet) -> bool:
        if name not in self.packages:
            return False
        version = self.packages[name]
        return version is None or versions.contains(version, prereleases=True)

    def platforms(self) -> list[str]:
        """pip matches each tag exactly, so every older glibc is named too."""
        minors = range(int(self.glibc.partition(".")[2]), 4, -1)
        tags = [*(f"_2_{minor}" for minor in minors), "2014", "2010", "1"]
        return [f"manylinux{tag}_{self.machine}" for tag in tags]


class Wheel(NamedTuple):
    path: Path
    name: str
    version: str
    requires: list[Requirement]

    @classmethod
    def read(cls, path: Path) -> "Wheel":
        with zipfile.ZipFile(path) as archive:
            (entry,) = filter(
                re.compile(r"[^/]+\.dist-info/METADATA").fullmatch, archive.namelist()
            )
            lines = email.message_from_bytes(archive.read(entry)).get_all("Requires-Dist", [])
        name, version, *_ = parse_wheel_filename(path.name)
        return cls(path, name, str(version), [Requirement(line) for line in lines])


def project_requirements(pyproject: Path, extras: Iterable[str]) -> list[Requirement]:
    """To build the project, and to run it with these extras, which may name others."""
    settings = tomllib.loads(pyproject.read_text(encoding="utf-8"))
    project, found = settings["project"], []
    lines = [*settings["build-system"]["requires"], *BUILD_TOOLS, *project["dependencies"]]
    waiting = [*map(Requirement, lines), Requirement(f"{project['name']}[{','.join(extras)}]")]
    for requirement in waiting:
        if requirement.name != project["name"]:
            found.append(requirement)
            continue
        for extra in requirement.extras:
            waiting += map(Requirement, project["optional-dependencies"][extra])
    return found


def listed_packages(text: str) -> dict[str, str | None]:
    """From the output of `pip list --format=freeze`, or from bare names, one a line."""
    entries = re.findall(r"(?m)^\s*(\w[\w.-]*)(?:==(\S+))?", text)
    return {canonicalize_name(name): version or None for name, version in entries}


def resolve(
    roots: list[Requirement], node: Node, fetch: Callable[[list[str]], list[Wheel]]
) -> list[Wheel]:
    """The newest wheels that fit all that is asked of them, without those that the node has."""
    wheels: dict[str, Wheel] = {}
    for _ in range(_MOST_ROUNDS):
        versions, extras = _demands(roots, node, wheels)
        lacking = [name for name in versions if not node.has(name, versions[name])]
        # The node may have a package without its extras, and only a wheel says what they need.
        unread = [
            f"{name}{versions[name]}"
            for name in versions
            if name in lacking or extras[name]
            if name not in wheels or not versions[name].contains(wheels[name].version, True)
        ]
        if not unread:
            return [wheels[name] for name in sorted(lacking)]
        wheels |= {wheel.name: wheel for wheel in fetch(unread)}
    raise SystemExit(f"error: no versions of {', '.join(unread)} fit each other")


def _demands(
    roots: list[Requirement], node: Node, wheels: dict[str, Wheel]
) -> tuple[dict[str, SpecifierSet], dict[str, set[str]]]:
    """The versions and the extras that are asked of each package, as far as `wheels` tell."""
    versions: dict[str, SpecifierSet] = {}
    extras: dict[str, set[str]] = {}
    waiting = [root for root in roots if node.needs(root, [])]
    for requirement in waiting:
        name = canonicalize_name(requirement.name)
        is_new = name not in extras or not requirement.extras <= extras[name]
        versions[name] = versions.get(name, SpecifierSet()) & requirement.specifier
        extras[name] = extras.get(name, set()) | requirement.extras
        if is_new and name in wheels:
            waiting += [one for one in wheels[name].requires if node.needs(one, extras[name])]
    return versions, extras


def download(wanted: list[str], node: Node, scratch: Path) -> list[Wheel]:
    print(f"fetching {', '.join(wanted)}", flush=True)
    folder = Path(tempfile.mkdtemp(dir=scratch))
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", f"--dest={folder}"]
    command += ["--only-binary=:all:", "--implementation=cp", f"--python-version={node.python}"]
    command += [f"--platform={tag}" for tag in node.platforms()]
    if subprocess.run([*command, *wanted]).returncode:
        raise SystemExit(
            "error: pip could not fetch them all; check --python and --glibc, or name an older "
            "release of the package that asks for the missing one, as 'jax==0.11.*'"
        )
    return [Wheel.read(path) for path in folder.glob("*.whl")]


def write_bundle(folder: Path, wheels: list[Wheel], node: Node) -> None:
    """Takes the place of an earlier bundle: two versions of one package would stop the install."""
    shutil.rmtree(folder / "wheels", ignore_errors=True)
    (folder / "wheels").mkdir(parents=True)
    for wheel in wheels:
        shutil.move(wheel.path, folder / "wheels")
    shutil.copy(ROOT / "tools" / "offline_setup.sh", folder / "setup.sh")
    kind = "partial" if node.packages else "complete"
    (folder / "made-for").write_text(f"{node.python} {kind}\n")


def _arguments(words: list[str] | None) -> argparse.Namespace:
    def version(text: str) -> str:
        if not re.fullmatch(r"\d\.\d+", text):
            raise ValueError(text)
        return text

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    own = f"{sys.version_info.major}.{sys.version_info.minor}"
    add = parser.add_argument
    add("--python", type=version, default=own, help="the node's; by default %(default)s")
    add("--cuda", choices=["12", "13", "none"], default="13", help="by default %(default)s")
    add("--has", type=Path, metavar="FILE", help="the node's `pip list --format=freeze`")
    add("--machine", choices=["x86_64", "aarch64"], default="x86_64", help="the node's processor")
    add("--glibc", type=version, default="2.28", help="the node's; by default %(default)s")
    add("--output", type=Path, default=ROOT / "offline", metavar="FOLDER")
    add("packages", nargs="*", type=Requirement, help="further ones to take along")
    given = parser.parse_args(words)
    if given.output.exists() and not (given.output / "made-for").is_file():  # noqa: SIM102
        if not given.output.is_dir() or any(given.output.iterdir()):
            parser.error(f"{given.output} is neither a bundle nor an empty folder")
    try:
        given.has = listed_packages(given.has.read_text(encoding="utf-8")) if given.has else {}
    except OSError as error:
        parser.error(f"{given.has} cannot be read: {error.strerror}")
    if given.has and given.cuda != "none" and not any(n.startswith("cupy") for n in given.has):
        parser.error(
            "the node has no CuPy, which finds CUDA's wheels only in an environment of their "
            "own; leave out --has, or give --cuda none"
        )
    return given


def main(words: list[str] | None = None) -> None:
    given = _arguments(words)
    node = Node(given.python, given.machine, given.glibc, given.has)
    extras, more = ["gpu-test"], given.packages
    if given.cuda != "none" and not given.has:
        extras.append(f"cuda{given.cuda}")
        more.append(Requirement(f"jax[cuda{given.cuda}]"))
    roots = project_requirements(ROOT / "pyproject.toml", extras) + more
    with tempfile.TemporaryDirectory() as scratch:
        wheels = resolve(roots, node, lambda wanted: download(wanted, node, Path(scratch)))
        size = sum(wheel.path.stat().st_size for wheel in wheels)
        write_bundle(given.output, wheels, node)
    print(f"{given.output}: {len(wheels)} wheels for Python {node.python}, {size / 2**20:,.1f} MiB")


if __name__ == "__main__":
    main()
