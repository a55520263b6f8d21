"""Install the package in a clean environment outside the checkout, and run the README's examples there."""

import argparse
import pathlib
import re
import subprocess
import sys
import tempfile
import tomllib

ROOT = pathlib.Path(__file__).resolve().parents[1]


def oldest_releases() -> list[str]:
    """Each dependency held to the release series of its lower bound, with its marker."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [re.sub(r">=([\d.]+)[^;]*", r"==\1.*", requirement, count=1) for requirement in declared]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="the interpreter to install for")
    parser.add_argument("--git", action="store_true", help="install the last commit by its git URL, not a wheel")
    parser.add_argument("--oldest", action="store_true", help="install every dependency at its lower bound")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        python = folder / "env" / "bin" / "python"
        subprocess.run([options.python, "-m", "venv", folder / "env"], check=True)
        if options.git:
            source = f"git+{ROOT.as_uri()}"
        else:
            subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT], check=True)
            source = str(next(folder.glob("*.whl")))
        pins = oldest_releases() if options.oldest else []
        subprocess.run([python, "-m", "pip", "install", "--quiet", source, *pins], check=True)
        if not list(folder.glob("env/lib/*/site-packages/entropy_hmc/py.typed")):
            sys.exit("The installed package has no py.typed.")
        examples = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
        if not examples:
            sys.exit("The README has no example to run.")
        (folder / "example.py").write_text("\n".join(examples))
        subprocess.run([python, "example.py"], cwd=folder, env={}, check=True)
    print(f"The README's examples ran on a clean install for {options.python}.")


if __name__ == "__main__":
    main()
