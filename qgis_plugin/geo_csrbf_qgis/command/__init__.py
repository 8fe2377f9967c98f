"""Installing and running the geo-csrbf command. Nothing here imports QGIS."""
