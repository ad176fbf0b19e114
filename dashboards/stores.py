"""A live page for a folder of stores, with no cluster.

bokeh serve dashboards/stores.py --address 127.0.0.1 --args FOLDER
"""

import sys

from bokeh.io import curdoc

from ubdask.dashboard.feeds import FolderFeed
from ubdask.dashboard.page import LivePage

LivePage(curdoc(), FolderFeed(sys.argv[1] if len(sys.argv) > 1 else "ubdask-runs"))
