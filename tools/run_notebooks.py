"""Execute notebooks in place, keeping their outputs and nothing about this machine."""

import sys
from pathlib import Path

import nbclient
import nbformat


def main():
    for path in map(Path, sys.argv[1:]):
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": path.parent}}
        nbclient.NotebookClient(notebook, record_timing=False, resources=resources).execute()
        notebook.metadata["language_info"] = {"name": "python"}
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
