"""Has a release write the run folders of searches.py, and stores each with what that release's `load` gives:

    PYTHONPATH=CHECKOUT python tests/releases/write_folders.py format-N

A folder that is already stored is left as it is.
"""

import argparse
import gzip
import json
import os
import re
import shutil
import signal
import socket
import sys
import tarfile
import tempfile
import zlib
from pathlib import Path

import thalweg as tw  # the release's, since this checkout is not yet on the path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.releases.objectives import Training
from tests.releases.searches import FIXTURES, SEARCHES, contents

# The epochs trained before the kill. The first falls in the first stopped trial that is continued, with another still
# to be continued. The second falls in a new trial after both have ended.
KILLED_AT = {"auto-killed-early": 21, "auto-killed": 45}


def scrubbed(text):
    """Without this machine's paths and name."""
    places = {os.getcwd(): ".", str(Path(tw.__file__).parents[1]): "checkout", sys.prefix: "venv"}
    for place, name in places.items():
        text = text.replace(place, name)
    return re.sub(rf"\b{re.escape(socket.gethostname())}\b", "host", text)


def scrub(run):
    (run / "report.html").unlink(missing_ok=True)  # it is large, and is made from the journal
    for file in run.glob("*/.hydra/hydra.yaml"):  # each job has a large copy of Hydra's own settings
        file.unlink()
    for folder in list(run.rglob("*@*")):  # a running trial's folder is named after its host
        folder.rename(scrubbed(str(folder)))
    for file in run.rglob("*"):
        if file.is_file() and file.suffix != ".tar":
            file.write_bytes(scrubbed(file.read_bytes().decode()).encode())
    bodies = [line.rpartition(b',"crc"')[0] for line in (run / "journal.jsonl").read_bytes().splitlines()]
    (run / "journal.jsonl").write_bytes(b"".join(b'%s,"crc":"%08x"}\n' % (body, zlib.crc32(body)) for body in bodies))


def store(run, stem):
    """A folder with checkpoint archives is compressed, since each of them is padded to 10 KB."""
    if not any(run.rglob("*.tar")):
        shutil.copytree(run, stem)
        return
    with gzip.GzipFile(f"{stem}.tar.gz", "wb", mtime=0) as file, tarfile.open(fileobj=file, mode="w") as archive:
        archive.add(run, ".")


def write(name, stem):
    search, budget = SEARCHES[name]
    if name in KILLED_AT:
        if os.fork() == 0:
            try:
                search(budget, Training(KILLED_AT[name]))
            finally:
                os._exit(1)
        assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
    else:
        search(budget)
    scrub(run := Path("run"))
    expected = contents(tw.load(run))
    trials = ",\n".join(map(json.dumps, expected.pop("trials")))
    store(run, stem)
    Path(f"{stem}.json").write_text(f'{json.dumps(expected)[:-1]}, "trials": [\n{trials}\n]}}\n')


def main():
    parser = argparse.ArgumentParser(description="Stores a run folder of each kind.")
    parser.add_argument("prefix", help="such as format-2")
    parser.add_argument("names", nargs="*", default=SEARCHES, help="of the searches; by default all")
    options = parser.parse_args()
    print(f"Writing with {Path(tw.__file__).parent}")
    os.environ.update(WANDB_MODE="disabled", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for name in options.names:
        stem = FIXTURES / f"{options.prefix}-{name}"
        if Path(f"{stem}.json").exists():
            continue
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            write(name, stem)
            os.chdir(FIXTURES)


if __name__ == "__main__":
    main()
