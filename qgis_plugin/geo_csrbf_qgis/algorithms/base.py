"""What the algorithms share."""

from __future__ import annotations

import html
import tempfile
from pathlib import Path
from typing import Any

from qgis import core
from qgis.PyQt.QtCore import QCoreApplication, QThread
from qgis.PyQt.QtGui import QIcon

from .. import installation, options
from ..errors import Cancelled, PluginError
from ..parameters import POINTS, parameter_for
from ..request import Request
from ..results import findings, side_files
from ..wording import Wording

OUTPUT = "OUTPUT"


class Algorithm(core.QgsProcessingAlgorithm):
    """It turns the plugin's errors into those of Processing."""

    NAME = ""
    TITLE = ""

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

    def icon(self) -> QIcon:
        return installation.icon()

    def createInstance(self) -> Algorithm:
        return type(self)()

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: core.QgsProcessingContext,
        feedback: core.QgsProcessingFeedback | None,
    ) -> dict[str, Any]:
        try:
            return self.work(parameters, context, _Responsive(feedback))
        except PluginError as error:
            message = str(error)
        except Cancelled:
            # An error, and not an empty result, so that QGIS loads nothing and a model stops.
            message = "Cancelled. No unfinished file was kept."
        # QGIS never frees this exception, so the frames that hold layers are kept out of it.
        del parameters
        raise core.QgsProcessingException(message)

    def work(
        self,
        values: dict[str, Any],
        context: core.QgsProcessingContext,
        feedback: core.QgsProcessingFeedback,
    ) -> dict[str, Any]:
        raise NotImplementedError


class FittingAlgorithm(Algorithm):
    """One that runs a command on a layer of points."""

    SUBCOMMAND = ""
    ABOUT = ""
    """What it makes in QGIS. The help of its options is the command's."""

    def add_inputs(self) -> None:
        """Add any further layer that is needed."""

    def add_outputs(self) -> None:
        raise NotImplementedError

    def produce(self, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
        """Run the command. Returns the algorithm's results, and the command's own."""
        raise NotImplementedError

    def tags(self) -> list[str]:
        return ["interpolation", "interpolate", "spline", "kriging", "surface", "dem"]

    def shortDescription(self) -> str:
        return installation.help_of(self.SUBCOMMAND)["summary"]

    def shortHelpString(self) -> str:
        entries = [
            f"<p><b>{html.escape(option.label)}</b><br>{html.escape(text)}</p>"
            for option, text in self._help().items()
            if not option.advanced
        ]
        closing = "<p>Rest the pointer on any other option for its help.</p>"
        return "".join([f"<p>{self.ABOUT}</p>", *entries, closing])

    def initAlgorithm(self, configuration: dict[str, Any] | None = None) -> None:
        kinds = core.QgsProcessing.SourceType
        self.addParameter(
            core.QgsProcessingParameterFeatureSource(
                POINTS, "Points (or contour lines)", [kinds.TypeVectorPoint, kinds.TypeVectorLine]
            )
        )
        for option, text in self._help().items():
            self.addParameter(parameter_for(option, text))
            if option is options.FIELD:
                self.add_inputs()
        self.add_outputs()
        if options.RESIDUALS in options.OPTIONS[self.SUBCOMMAND]:
            findings.declare(self)
            side_files.declare(self)

    def validateInputCrs(self, *_: Any) -> bool:
        """The command reprojects its inputs, so QGIS need not warn that they differ."""
        return True

    def work(
        self,
        values: dict[str, Any],
        context: core.QgsProcessingContext,
        feedback: core.QgsProcessingFeedback,
    ) -> dict[str, Any]:
        # Before the layers are copied, so that a plugin that is not set up says so at once.
        program = installation.program(feedback)
        with tempfile.TemporaryDirectory(dir=core.QgsProcessingUtils.tempFolder()) as folder:
            request = Request(
                self, self.SUBCOMMAND, values, context, feedback, program, Path(folder)
            )
            results, printed = self.produce(request)
            if "findings" in printed:
                results |= findings.deliver(request, printed["findings"], results[OUTPUT])
                results |= side_files.deliver(request, results[OUTPUT])
        feedback.setProgress(100)
        return results

    def _help(self) -> dict[options.Option, str]:
        offered = options.OPTIONS[self.SUBCOMMAND]
        flags, wording = installation.help_of(self.SUBCOMMAND)["flags"], Wording(offered)
        return {option: wording.help(flags[option.flag]) for option in offered}


class _Responsive:
    """Feedback that keeps the window alive in batch mode, which runs on the main thread."""

    def __init__(self, feedback: core.QgsProcessingFeedback | None) -> None:
        self._feedback = core.QgsProcessingFeedback() if feedback is None else feedback

    def __getattr__(self, name: str) -> Any:
        return getattr(self._feedback, name)

    def isCanceled(self) -> bool:
        if QThread.currentThread() == QCoreApplication.instance().thread():
            QCoreApplication.processEvents()
        return self._feedback.isCanceled()
