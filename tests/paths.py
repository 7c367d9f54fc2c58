"""Where the source and the built programs are."""
import os
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("SHUNT_BUILD", ROOT / "build"))
