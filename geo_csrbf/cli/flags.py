"""The options, in the groups that the commands share and that --help shows.

Each has the library's name and no default of its own: one that is not given is not passed on.
"""

from __future__ import annotations

import click

from geo_csrbf.cli import values
from geo_csrbf.cli.declaring import LENGTH, option
from geo_csrbf.cli.values import Parsed, number_or_text

COLUMNS = [
    option("--column -c", "NAME", "Values to fit; repeat for several. [z]", multiple=True),
    option("--time", "NAME", "Column of dates: fit each date by itself."),
    option("--stack", "NAME", "Join the columns into one stack with this name."),
    option("--id", "NAME", "Column that names the rows in findings. [their numbers, from 0]"),
]

FITTING = [
    option("--method", "NAME", "csrbf, or the thin-plate tps or tps-grid. [csrbf]"),
    option("--radius", LENGTH, "Support radius, such as 500 or 2km. [chosen]", multiple=True),
    option("--levels", int, "Number of scales. [as many as span the data]"),
    option(
        "--smoothing",
        Parsed("RULE", number_or_text),
        "gcv, pooled-gcv, reml, cp, or a number. [gcv]",
    ),
    option("--kernel", "NAME", "Such as buhmann. [wendland-c2, or wendland-c4 if smooth]"),
    option("--trend", Parsed("DEGREE", values.trend), "Of the polynomial trend, or none."),
    option("--overlap", float, "Margin around each tile, in radii."),
    option(
        "--anisotropy",
        Parsed("AZIMUTH,RATIO", values.anisotropy),
        "Direction and stretch of the long axis; or auto, or none; or axes, if x and y are in "
        "different units.",
    ),
    option("--tension", float, "0 carries slopes into gaps, 1 does not. [chosen]"),
    option("--tracks", "NAME", "Column naming each point's line, pass or survey."),
    option("--barriers", "FILE", "Lines or polygons that values may jump across."),
    option("--breaklines", "FILE", "Lines along which the surface may crease."),
    option("--weights", "NAME", "Column of weights, as inverse variances."),
    option(
        "--covariates",
        Parsed("NAME[=RASTER]", values.covariate),
        "A column that helps to explain the values, and its raster (or a number) for grids. "
        "Repeat for several.",
        multiple=True,
    ),
    option(
        "--covariate-effect",
        "NAME",
        "auto: a covariate is also a coordinate if that fits better. linear: only a slope. [auto]",
    ),
    option("--spacetime", "NAME", "Column or dimension of times: one fit over space and time."),
    option("--censored", "NAME", "Column with < or > where a value is only a detection limit."),
    option("--robust", bool, "Downweight and flag blunders."),
    option("--transform", "NAME", "Fit on the log or sqrt scale."),
    option(
        "--limits",
        Parsed("LOW,HIGH", values.limits),
        "Keep the surface within 0,100 or 0,none; or data. An end may be a raster, a surface kept "
        "with --save, or a number.",
    ),
    option("--crs", "CRS", "CRS to fit and grid in, or sphere. [the input's, or chosen]"),
    option("--noise", float, "Standard deviation of the noise, for --smoothing cp."),
    option("--order", int, "Thin-plate: order of the penalised derivative."),
    option("--df", float, "Thin-plate: degrees of freedom, in place of --smoothing."),
    option("--merge", LENGTH, "Exact thin-plate: closer points are replicates."),
]

QUANTITIES = [
    option("--stderr", bool, "Add the standard error of the surface."),
    option(
        "--exceed",
        Parsed("VALUE,VALUE", values.thresholds),
        "Add the probability that the surface lies above each value.",
    ),
    option(
        "--derivatives",
        Parsed("NAME,NAME", values.words),
        "Add gradient, slope, aspect, curvature or hillshade.",
    ),
    option("--z-unit", "UNIT", "Unit of the values, for slope and hillshade."),
]

INTERVAL = [option("--interval", float, "Probability of the prediction interval, such as 0.95.")]

TIMES = [
    option(
        "--times",
        "TIMES",
        "With --spacetime, the times of the result: a list with commas, or START/END/STEP such as "
        "2024-01-01/2024-01-31/6h. [those of the points]",
    )
]

GRID = [
    option("--resolution -r", Parsed("LENGTH", values.sides), "Cell size: 10, 1km or 10x20."),
    option(
        "--bounds", Parsed("W,S,E,N", values.bounds), "Outer edges. [around points, lines, mask]"
    ),
    option("--like", "RASTER", "Take the cells and CRS of this raster."),
    option(
        "--mask",
        Parsed("MASK", number_or_text),
        "Keep cells within a distance of the points, their hull, or a file of polygons.",
    ),
    *TIMES,
    option("--keep-observed", bool, "When INPUT is a raster, change only its gaps."),
    option("--chunks", Parsed("CELLS", values.sides), "Cells a side in each dask chunk."),
]

FOLDS = [
    option("--folds", int, "Number of parts held out in turn. [5]"),
    option("--blocks", Parsed("LENGTH", values.blocks), "Hold out squares of this side, or auto."),
    option("--groups", "NAME", "Hold out together the rows that share this column's label."),
    option("--seed", int, "Of the random dealing into folds. [0]"),
]

TIME_BLOCKS = [
    option(
        "--time-blocks",
        Parsed("SPAN", values.blocks),
        "With --spacetime, hold out spans of time of this length, such as 7D; or auto.",
    )
]

DRAWS = [
    option("--draws -n", int, "Number of surfaces to simulate. [10; for zonal, 128]"),
    option("--seed", int, "Of the random numbers. [0]"),
]

BASE = [
    option(
        "--base",
        Parsed("BASE", number_or_text),
        "Subtract a number, a raster, a surface kept with --save, or edge: the ground that each "
        "polygon's rim spans. [0]",
    )
]

CONTOURS = [
    option("--interval", float, "Contour every multiple of this. [a round number]"),
    option("--levels", Parsed("A,B,C", values.numbers), "The values to contour."),
    option("--filled", bool, "Write the bands between the levels, as polygons."),
]

# Among contours a level is a value, so the number of the spline's scales has another flag.
FITTING_FOR_CONTOURS = [
    option("--fit-levels", int, str(flag.help)) if flag.name == "levels" else flag
    for flag in FITTING
]

RASTER_FILES = [
    option("--cog", bool, "Write a Cloud Optimized GeoTIFF."),
    option("--preview", "PNG", "Also draw a hillshaded picture."),
]

FIT_FILES = [
    option("--save", "NC", "Also save the surface, to use later as INPUT."),
    option("--residuals", "FILE", "Also write each point's residual and outlier flag."),
    option("--diagnostics", "PNG", "Also draw the criterion, residuals and tiles."),
    option("--report", "HTML", "Also write a page for a client: maps, errors and method."),
    option("--title", "TEXT", "Heading of that page."),
    option("--units", "UNIT", "Of the values, for that page. [the input's]"),
    option("--made-with", "TEXT", "What that page quotes. [the command line]"),
]

FIGURE = [option("--figure", "PNG", "Draw both surfaces and their difference.")]

OVERWRITE = [option("--overwrite", bool, "Replace files that exist.")]

JSON = [
    option("--json", bool, "Print the results as JSON on standard output."),
    option("--json-lines", bool, "Report progress and messages as JSON lines on standard error."),
]

RUNNING = [
    *JSON,
    option("--quiet -q", bool, "Print only warnings and errors on standard error."),
    option("--progress/--no-progress", bool, "Show progress bars. [in a terminal]"),
    option("--workers", click.IntRange(1, 1024), "Threads to use. [one a core]", metavar="N"),
    option("--scheduler", "ADDRESS", "Run on this dask cluster."),
]
