"""Use QGIS's own window as a new user would, and take the manual's screenshots on the way.

``python walk_through.py FOLDER`` starts the qgis on PATH under Xvfb, in a clean profile. That
imports this module and calls `start`, which installs the zip, sets it up and grids a survey.
"""

import os
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

from offline_profile import make_profile

HERE = Path(__file__).resolve().parent
MOST_SECONDS = 480  # A box that nobody answers would wait for ever.
STEP_MILLISECONDS = 700  # A window has drawn itself by then.


def main(pictures):
    pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as root:
        make_profile(Path(root))
        script = Path(root, "start.py")
        script.write_text(
            f"import sys; sys.path.insert(0, {str(HERE)!r}); import walk_through\n"
            f"walk_through.start({str(pictures.resolve())!r}, {root!r})\n"
        )
        screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1400x900x24"]
        qgis = ["qgis", "--nologo", "--noversioncheck", "--profiles-path", root, "--code", script]
        subprocess.run([*screen, "timeout", str(MOST_SECONDS), *qgis], check=True)


def start(pictures, scratch):
    """Run the steps from a timer, which also fires while a modal box is open."""
    from qgis.PyQt.QtCore import QTimer
    from walk_through_steps import walk

    steps = walk(Path(pictures), Path(scratch))

    def advance():
        try:
            next(steps)
        except StopIteration:
            return
        except Exception:
            traceback.print_exc(file=sys.__stderr__)
            os._exit(1)
        QTimer.singleShot(STEP_MILLISECONDS, advance)

    QTimer.singleShot(STEP_MILLISECONDS, advance)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
