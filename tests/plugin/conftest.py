"""These test the parts of the QGIS plugin that need no QGIS. qgis_plugin/tests has the rest."""

import pytest


class Feedback:
    def __init__(self):
        self.cancelled = False
        self.percents, self.lines = [], []

    def isCanceled(self):
        return self.cancelled

    def setProgress(self, percent):
        self.percents.append(percent)

    def pushInfo(self, text):
        self.lines.append(text)

    setProgressText = pushWarning = pushConsoleInfo = pushInfo


@pytest.fixture
def feedback():
    return Feedback()
