"""The flags that say how to read a file of points."""

from geo_csrbf.cli import values
from geo_csrbf.cli.declaring import LENGTH, option
from geo_csrbf.cli.values import Parsed, number_or_text

_TABLE = [
    option("--x", "NAME", "Column of x or longitude, if its name is unusual."),
    option("--y", "NAME", "Column of y or latitude."),
    option("--layer", "NAME", "Layer, sheet or LandXML surface; for an array, DIM=INDEX."),
    option("--separator", "CHAR", "Between cells: a character, tab or space. [detected]"),
    option("--decimal", "MARK", "Decimal mark: point or comma. [detected]"),
    option("--encoding", "NAME", "Text encoding, such as cp1251. [detected]"),
    option("--names", "A,B,C", "Names for the first columns: id,y,x,z, or pnezd."),
    option("--skip-rows", int, "Lines to pass over before the table."),
]

READING = [
    option("--src-crs", "CRS", "CRS of the input, such as EPSG:32633, or planar for none."),
    option("--nodata", Parsed("VALUE", number_or_text), "Marks a missing value.", multiple=True),
    option("--classes", Parsed("N,N", values.words), "Lidar classes to keep; 2 is the ground."),
    option("--densify", LENGTH, "Spacing of points along lines, or none. [auto]"),
    *_TABLE,
]

PLACES = [
    option("--at-crs", "CRS", "CRS of PLACES. [its own, else that of INPUT]"),
    option("--at-nodata", Parsed("VALUE", number_or_text), "As --nodata.", multiple=True),
    *(
        option(f"--at-{flag.opts[0][2:]}", flag.metavar or flag.type, f"As {flag.opts[0]}.")
        for flag in _TABLE
    ),
]
