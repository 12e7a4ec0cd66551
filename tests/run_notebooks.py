"""Run the notebooks: small, as a test, or at their own size, to save their figures."""

import argparse
import os
import pathlib
import time

import nbformat
from nbclient import NotebookClient

FOLDER = pathlib.Path(__file__).parents[1] / "notebooks"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="the starts of the file names")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--small", action="store_true")
    mode.add_argument("--save", action="store_true")
    options = parser.parse_args()
    os.environ["MLSA_NOTEBOOK_SIZE"] = "small" if options.small else "cpu"
    paths = sorted(path for path in FOLDER.glob("*.ipynb") if path.name.startswith(tuple(options.names)))
    if not paths:
        parser.error("no notebook has such a name")
    for path in paths:
        notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
        if options.save:
            for cell in notebook.cells:  # progress bars mean nothing once they are over
                if cell.cell_type == "code":
                    cell.outputs = [
                        out for out in cell.outputs if not (out.get("name") == "stderr" and "\r" in out.text)
                    ]
            nbformat.write(notebook, path)
