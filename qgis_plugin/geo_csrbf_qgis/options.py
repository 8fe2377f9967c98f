"""The command's flags as the dialogs offer them. Nothing here imports QGIS.

Only labels and kinds of widget are given here. The help is the command's own, which the build
copies into the zip, and tests/plugin/test_options.py holds this table to the command.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto


class Kind(Enum):
    TEXT = auto()
    TEXTS = auto()
    """Several, between semicolons. The flag is repeated for each."""
    NUMBER = auto()
    INTEGER = auto()
    SWITCH = auto()
    CHOICE = auto()
    CHOICES = auto()
    FIELD = auto()
    FIELDS = auto()
    LINES = auto()
    POLYGONS = auto()
    RASTER = auto()
    RASTERS = auto()
    CRS = auto()
    EXTENT = auto()
    FILE_SWITCH = auto()
    """A tick box for a flag that names a file to write."""
    FOLDER = auto()
    """Where to keep the file that a flag names. QGIS cannot show an output under Advanced."""


@dataclass(frozen=True)
class Option:
    flag: str
    label: str
    kind: Kind
    advanced: bool = True
    choices: tuple[str, ...] = ()
    """The first of a CHOICE is the command's default. Models store positions, so only append."""
    ticked: bool = False
    file: str = ""
    """The name under which the command writes the file of a FILE_SWITCH or a FOLDER."""
    own_name: str = ""
    """If the flag's name will not do: it has two parameters, or QGIS has its own word for it."""

    @property
    def short_label(self) -> str:
        """Without the hint in brackets."""
        return self.label.partition(" (")[0]

    @property
    def name(self) -> str:
        """Of the Processing parameter. Users' models and scripts depend on it."""
        return self.own_name or self.flag.lstrip("-").replace("-", "_").upper()


FIELD = Option(
    "--column", "Field to fit (leave empty for Z)", Kind.FIELD, advanced=False, own_name="FIELD"
)
TIME = Option("--time", "Field of dates (each fitted by itself)", Kind.FIELD)
SPACETIME = Option("--spacetime", "Field of times (one fit over space and time)", Kind.FIELD)
LIMITS = Option("--limits", "Limits (low,high)", Kind.TEXT)
LIMIT_RASTERS = (
    Option("--limits", "Raster of the lower limit", Kind.RASTER, own_name="LOWER_LIMIT_RASTER"),
    Option("--limits", "Raster of the upper limit", Kind.RASTER, own_name="UPPER_LIMIT_RASTER"),
)
STDERR = Option("--stderr", "Standard error", Kind.SWITCH, ticked=True)
EXCEED = Option("--exceed", "Chance of exceeding (values, with commas)", Kind.TEXT)
DERIVATIVES = Option(
    "--derivatives",
    "Derivatives",
    Kind.CHOICES,
    choices=("slope", "aspect", "hillshade", "curvature", "gradient"),
)
WEIGHTS = Option("--weights", "Field of weights", Kind.FIELD)
COVARIATES = Option("--covariates", "Covariate fields", Kind.FIELDS)
COVARIATE_RASTERS = Option(
    "--covariates",
    "Covariate rasters (in the order of their fields)",
    Kind.RASTERS,
    own_name="COVARIATE_RASTERS",
)
CRS = Option("--crs", "CRS to fit in", Kind.CRS)
BREAKLINES = Option("--breaklines", "Breaklines", Kind.LINES)
RESIDUALS = Option("--residuals", "Residuals", Kind.FILE_SWITCH, file="residuals.gpkg")
REPORT = Option("--report", "Folder for a report", Kind.FOLDER, file="report.html")

_LINES = (Option("--barriers", "Barriers", Kind.LINES), BREAKLINES)
_TIMES = Option("--times", "Times of the result (a list, or start/end/step)", Kind.TEXT)
_CELLS = (
    Option("--resolution", "Cell size (such as 10 or 1km)", Kind.TEXT, advanced=False),
    Option("--bounds", "Extent", Kind.EXTENT, advanced=False, own_name="EXTENT"),
    Option("--mask", "Mask", Kind.POLYGONS, advanced=False),
    *(replace(option, advanced=False) for option in _LINES),
    Option(
        "--mask", "Mask by distance (such as 500m, or hull)", Kind.TEXT, own_name="MASK_DISTANCE"
    ),
    Option("--like", "Raster to take the cells from", Kind.RASTER),
    _TIMES,
)
_QUANTITIES = (
    STDERR,
    EXCEED,
    DERIVATIVES,
    Option("--z-unit", "Unit of the values (for slopes)", Kind.TEXT),
)
_FILES = (
    RESIDUALS,
    REPORT,
    Option("--title", "Title of the report", Kind.TEXT),
    Option("--units", "Unit in the report", Kind.TEXT),
)
_INTERVAL = Option("--interval", "Probability of the interval", Kind.NUMBER)
_SEED = Option("--seed", "Random seed", Kind.INTEGER)
_LEVELS = Option("--levels", "Number of scales", Kind.INTEGER)
_KERNELS = (
    *("automatic", "wendland-c0", "wendland-c4", "wendland-c6"),
    *("buhmann", "gaussian-wendland", "gaussian-buhmann", "wendland-c2"),
)
_FIT = (
    Option("--robust", "Downweight blunders", Kind.SWITCH),
    Option("--nodata", "No-data values (with ; between them)", Kind.TEXTS),
    Option("--transform", "Transform", Kind.CHOICE, choices=("none", "log", "sqrt")),
    LIMITS,
    *LIMIT_RASTERS,
    Option("--censored", "Field that marks detection limits", Kind.FIELD),
    Option("--tension", "Tension", Kind.NUMBER),
    Option("--smoothing", "Smoothing", Kind.TEXT),
    Option("--anisotropy", "Anisotropy (azimuth,ratio, or axes)", Kind.TEXT),
    TIME,
    SPACETIME,
    WEIGHTS,
    Option("--tracks", "Field of tracks", Kind.FIELD),
    COVARIATES,
    COVARIATE_RASTERS,
    Option("--covariate-effect", "Effect of covariates", Kind.CHOICE, choices=("auto", "linear")),
    CRS,
    Option("--densify", "Spacing along lines", Kind.TEXT),
    Option("--trend", "Degree of the trend", Kind.TEXT),
    Option("--radius", "Radius", Kind.TEXT),
    _LEVELS,
    Option("--kernel", "Kernel", Kind.CHOICE, choices=_KERNELS),
    Option("--overlap", "Overlap of tiles", Kind.NUMBER),
    Option("--noise", "Noise", Kind.NUMBER),
    Option("--workers", "Threads", Kind.INTEGER),
)
_THIN_PLATES = (
    Option("--method", "Method", Kind.CHOICE, choices=("csrbf", "tps", "tps-grid")),
    Option("--order", "Thin-plate order", Kind.INTEGER),
    Option("--df", "Thin-plate degrees of freedom", Kind.NUMBER),
    Option("--merge", "Thin-plate merging distance", Kind.TEXT),
)

OPTIONS: dict[str, tuple[Option, ...]] = {
    "grid": (FIELD, *_CELLS, *_QUANTITIES, *_FILES, *_FIT, *_THIN_PLATES),
    "contours": (
        FIELD,
        Option("--interval", "Interval", Kind.NUMBER, advanced=False),
        Option("--levels", "Levels (in place of an interval)", Kind.TEXT, advanced=False),
        Option("--filled", "Filled bands", Kind.SWITCH, advanced=False),
        *_CELLS,
        *_FILES,
        *(replace(one, flag="--fit-levels") if one is _LEVELS else one for one in _FIT),
        *_THIN_PLATES,
    ),
    "predict": (FIELD, *_LINES, *_QUANTITIES, _INTERVAL, *_FILES, *_FIT, *_THIN_PLATES),
    "zonal": (
        FIELD,
        Option("--base", "Base (a height, or edge)", Kind.TEXT, advanced=False),
        Option("--base", "Base raster", Kind.RASTER, advanced=False, own_name="BASE_RASTER"),
        *_LINES,
        _TIMES,
        Option("--draws", "Simulations", Kind.INTEGER),
        _SEED,
        *_FILES,
        *_FIT,
    ),
    "cross-validate": (
        FIELD,
        Option("--folds", "Folds", Kind.INTEGER, advanced=False),
        Option("--blocks", "Size of blocks (such as 500m, or auto)", Kind.TEXT, advanced=False),
        Option("--groups", "Field of groups", Kind.FIELD),
        Option("--time-blocks", "Length of time blocks (such as 7D, or auto)", Kind.TEXT),
        _SEED,
        _INTERVAL,
        *_LINES,
        *_FIT,
        *_THIN_PLATES,
    ),
}
"""For each command, in the order of its dialog."""
