"""Run the notebooks, by default all of them. With --save, keep their new outputs."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

names = [name for name in sys.argv[1:] if name != "--save"]
# The kernel is started as `python`, which must be this environment's.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for path in map(Path, names) if names else sorted(Path("notebooks").glob("*.ipynb")):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=600, kernel_name="python3", record_timing=False).execute()
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    if "--save" in sys.argv:
        for cell in notebook.cells:
            if "outputs" in cell:  # without the progress bars
                cell.outputs = [item for item in cell.outputs if "\r" not in item.get("text", "")]
        nbformat.write(notebook, path)
