"""Constants that nothing in the app reads any longer."""

import numpy as np

RESULTS_AT_ONCE = 32
REMOVED_TOLERANCE, AUTOCORRELATIONS = 1e-3, np.linspace(-0.5, 0.95, 1451)
CREATED = ("output_dir", "work_dir")
WRITING_BYTES_PER_VALUE, FEW_COMPONENTS = 5, 10
LEGEND_ROOM, SIDE_SIZE, SIDE_MARGINS, SERIES_MARGINS = 0.25, (360, 170), (46, 42), (52, 40)
MAX_MAPS, MAX_VARIABLE_CHARTS = 400, 200
LEANS = (
    "It leans towards the group's map, even in pure noise, because the run's time course is a "
    "weighted sum of the same voxels. It does not test whether the run has the component."
)
