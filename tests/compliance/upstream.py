"""SQLAlchemy's own statement of what each database can do, which its wheel leaves out."""

import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "compliance"


def requirements_folder() -> Path:
    """A folder with ``upstream_requirements.py``, taken from the installed version's sdist."""
    release = version("sqlalchemy")
    module = CACHE / f"sqlalchemy-{release}" / "upstream_requirements.py"
    if module.exists():
        return module.parent
    print(f"Fetching the source distribution of SQLAlchemy {release}", flush=True)
    module.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=module.parent) as scratch:
        pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-binary=sqlalchemy"]
        done = subprocess.run(
            [*pip, "--dest", scratch, f"sqlalchemy=={release}"], capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"pip could not fetch it:\n{done.stderr}")
        [archive] = Path(scratch).glob("*.tar.gz")
        with tarfile.open(archive) as sdist:
            source = sdist.extractfile(
                f"{archive.name.removesuffix('.tar.gz')}/test/requirements.py"
            )
            assert source is not None
            # Renamed into place, so that an interrupted fetch leaves no half of a module.
            draft = Path(scratch, module.name)
            draft.write_bytes(source.read())
            draft.replace(module)
    return module.parent
