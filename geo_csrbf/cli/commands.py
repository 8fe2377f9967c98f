"""The commands: their arguments, help and examples."""

from __future__ import annotations

from typing import Any

import click

from geo_csrbf.cli import flags, process, reading_flags
from geo_csrbf.cli.declaring import Group

_CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 100}


class Command(click.Command):
    """Runs the function of its name in ``jobs``, and lists its options under headings."""

    def __init__(
        self, name: str, arguments: str, text: str, examples: list[str], **sections: Group
    ) -> None:
        self.sections = sections
        parameters: list[click.Parameter] = [click.Argument([a]) for a in arguments.split()]
        parameters += [option for section in sections.values() for option in section]
        epilog = "\b\nExamples:\n" + "\n".join(f"  geo-csrbf {name} {line}" for line in examples)
        super().__init__(name, _CONTEXT, self._run, parameters, text, epilog)

    def _run(self, **values: Any) -> None:
        with process.importing():
            from geo_csrbf.cli import jobs

        given = {name: value for name, value in values.items() if value not in (None, ())}
        jobs.run(getattr(jobs, str(self.name).replace("-", "_")), given)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in self.sections.items():
            with formatter.section(title):
                formatter.write_dl([row for o in options if (row := o.get_help_record(ctx))])


_INPUT = flags.COLUMNS + reading_flags.READING

_COMMANDS = [
    Command(
        "grid",
        "input output",
        """Fit a surface and write it as a raster.

        INPUT is a file of points, a folder of Parquet files, a raster with gaps, or a surface
        kept with --save. OUTPUT ends in .tif, .nc or .zarr.""",
        [
            "survey.csv elev.tif --column elev --src-crs EPSG:32633 --resolution 10",
            "tile.laz terrain.tif --classes ground --derivatives slope --preview terrain.png",
            "gauges.xlsx rain.nc --column rain --time date --transform sqrt --stderr",
            "stations.gpkg tmax.tif --column tmax --covariates elev=dem.tif --like dem.tif",
            "floats.csv temp.nc --column temp --spacetime date --times 2024-01-01/2024-03-01/5d",
            "holes.tif filled.tif --keep-observed --cog",
        ],
        Input=_INPUT,
        Grid=flags.GRID + flags.QUANTITIES,
        Fit=flags.FITTING,
        Files=flags.RASTER_FILES + flags.FIT_FILES + flags.OVERWRITE,
        Running=flags.RUNNING,
    ),
    Command(
        "contours",
        "input output",
        """Write contour lines, or the bands between them.

        INPUT is a file of points, a surface kept with --save, or a raster. A raster is contoured
        as it is, and nothing is fitted. OUTPUT ends in .gpkg, .geojson, .shp or .dxf. Lines have
        the column level, and bands have lower and upper.""",
        [
            "survey.csv contours.dxf --column elev --src-crs EPSG:32633 --interval 0.5 --mask hull",
            "surface.nc bands.gpkg --levels 100,110,125 --filled",
            "dem.tif contours.shp --interval 20",
        ],
        Input=_INPUT,
        Contours=flags.CONTOURS,
        Grid=flags.GRID,
        Fit=flags.FITTING_FOR_CONTOURS,
        Files=flags.FIT_FILES + flags.OVERWRITE,
        Running=flags.RUNNING,
    ),
    Command(
        "predict",
        "input places output",
        """Give the surface's values at other points.

        INPUT is as for grid, and PLACES is a file of points. OUTPUT has the columns of PLACES and
        the predictions. It ends in .csv, .tsv, .gpkg, .geojson, .fgb or .parquet, or is - for
        CSV on standard output. After --spacetime, PLACES needs a column of that name, and each row
        is predicted at its own time.""",
        [
            "survey.csv wells.csv out.csv --column elev --src-crs EPSG:32633 --stderr",
            "surface.nc wells.gpkg out.gpkg --interval 0.95",
        ],
        Input=_INPUT,
        Places=reading_flags.PLACES,
        Prediction=flags.QUANTITIES + flags.INTERVAL,
        Fit=flags.FITTING,
        Files=flags.FIT_FILES + flags.OVERWRITE,
        Running=flags.RUNNING,
    ),
    Command(
        "simulate",
        "input output",
        """Write random surfaces that agree with the points.

        They are as rough as the truth, and scatter by the standard error. INPUT and OUTPUT are as
        for grid. A GeoTIFF has a band for each draw.""",
        [
            "survey.csv draws.tif --column elev --src-crs EPSG:32633 --resolution 10 --draws 100",
            "surface.nc draws.nc --draws 50 --seed 1",
        ],
        Input=_INPUT,
        Draws=flags.DRAWS,
        Grid=flags.GRID,
        Fit=flags.FITTING,
        Files=flags.RASTER_FILES + flags.FIT_FILES + flags.OVERWRITE,
        Running=flags.RUNNING,
    ),
    Command(
        "zonal",
        "input polygons output",
        """Give totals, cut and fill in polygons, with errors.

        INPUT is as for grid. POLYGONS is a GIS file, a Surfer .bln file, Irap or ZMAP+ polygons, or
        LandXML, which gives the outline of INPUT's surface. OUTPUT is as for predict. It has the
        columns of POLYGONS, the area on the ground, the mean and the total of the surface less
        --base, and the parts above and below that, each with its standard error.""",
        [
            "survey.csv piles.gpkg volumes.csv --column elev --src-crs EPSG:32633 --base 102.5",
            "surface.nc piles.gpkg volumes.csv --base edge",
            "after.nc site.gpkg - --base before.nc",
        ],
        Input=_INPUT,
        Totals=flags.BASE + flags.TIMES + flags.DRAWS,
        Fit=flags.FITTING,
        Files=flags.FIT_FILES + flags.OVERWRITE,
        Running=flags.RUNNING,
    ),
    Command(
        "compare",
        "input",
        """Score this spline beside the thin-plate spline.

        Both are fitted to the same folds of INPUT, and scored on the points held out. --method
        names the thin-plate form, which otherwise depends on the number of points.""",
        ["survey.csv --column elev --src-crs EPSG:32633 --blocks 500 --figure both.png"],
        Input=_INPUT,
        Folds=flags.FOLDS + flags.INTERVAL,
        Fit=flags.FITTING,
        Files=flags.FIGURE + flags.OVERWRITE,
        Running=flags.RUNNING,
    ),
    Command(
        "cross-validate",
        "input",
        "Score one set of options on points held out.",
        [
            "stations.csv --column tmax --src-crs 4326 --covariates elev --folds 10",
            "readings.csv --column ozone --src-crs 4326 --spacetime date --time-blocks 7D",
        ],
        Input=_INPUT,
        Folds=flags.FOLDS + flags.TIME_BLOCKS + flags.INTERVAL,
        Fit=flags.FITTING,
        Running=flags.RUNNING,
    ),
    Command(
        "info",
        "input",
        "Show how a file is read: CRS, extent and columns.",
        ["survey.xlsx --layer May", "tile.laz --json", "surface.nc"],
        Input=reading_flags.READING,
        Running=flags.JSON,
    ),
]


@click.group(
    commands=_COMMANDS,
    context_settings=_CONTEXT,
    epilog="""\b
Examples:
  geo-csrbf info survey.csv
  geo-csrbf grid survey.csv elev.tif --column elev --src-crs EPSG:32633
  geo-csrbf grid --help""",
)
@click.version_option(package_name="geo-csrbf", prog_name="geo-csrbf")
def program() -> None:
    """Turn scattered, noisy points into rasters, with smoothing splines."""
