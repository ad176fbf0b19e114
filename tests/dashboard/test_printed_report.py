"""A report printed on A4 by a real browser, and read back from the PDF."""

import itertools
import shutil
import subprocess
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image, ImageColor
from scipy import ndimage, stats

import ubdask
from tests.support.browsing import Tab
from ubdask.dashboard.marks import BLUE

pytestmark = [pytest.mark.system, pytest.mark.skipif(not shutil.which("pdftoppm"), reason="needs Poppler")]
OBSERVATIONS, UNKNOWNS = 14, 9
# In points. Smaller pictures are a legend's keys.
LEAST_FIGURE, MARGIN, PIXELS_A_POINT = 60, 25, 3


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """It has maps with colour bars, and more unknowns than the first screen has room for."""
    folder, noise = tmp_path_factory.mktemp("printed"), np.random.default_rng(1)
    field = ubdask.GaussianField([(0, 1), (0, 1)], 0.5, UNKNOWNS)
    design = field.basis(noise.random((2, OBSERVATIONS)))
    problem = ubdask.Problem(
        lambda u, level: u @ design + 0.1 * 4.0**-level,
        {f"weight {number}": stats.norm(0, 1) for number in range(UNKNOWNS)},
        noise.normal(size=UNKNOWNS) @ design + 0.2 * noise.normal(size=OBSERVATIONS),
        fields={"head": (lambda u, points: u @ field.basis(points), [(0, 1), (0, 1)])},
    )
    ubdask.estimate(problem, 25.0, samples=16, seed=1, store=folder / "run.zarr")
    return ubdask.open_run(folder / "run.zarr").report(folder / "run.html")


class Box(NamedTuple):
    page: int
    top: int
    left: int
    bottom: int
    right: int

    def overlaps(self, other):
        across = min(self.right, other.right) - max(self.left, other.left)
        return self.page == other.page and min(across, min(self.bottom, other.bottom) - max(self.top, other.top)) > 1


def poppler(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout


def box_of(page, element):
    top, left, height, width = (int(element.get(key)) for key in ("top", "left", "height", "width"))
    return Box(int(page.get("number")), top, left, top + height, left + width)


def pixels(box):
    place = [box.left, box.top, box.right - box.left, box.bottom - box.top]
    crop = [word for flag, points in zip("xyWH", place, strict=True) for word in (f"-{flag}", points * PIXELS_A_POINT)]
    pages = ["-f", box.page, "-l", box.page, "-singlefile"]
    poppler("pdftoppm", "-r", 72 * PIXELS_A_POINT, *pages, *crop, "report.pdf", "figure")
    return np.asarray(Image.open("figure.ppm"), dtype=int)


def has_colour(picture, colour):
    return np.abs(picture - ImageColor.getrgb(colour)).max(axis=2) < 25


def dots(picture, colour):
    """Only a dot has room for a square of this size: lines and letters are thinner."""
    return ndimage.label(ndimage.binary_erosion(has_colour(picture, colour), np.ones((6, 6))))[1]


@pytest.mark.parametrize("width", [1366, 1920])
def test_a_report_prints_whole(browser, report, width):
    with Tab(browser, report.as_uri(), offline=True, width=width) as tab:
        tab.page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        on_screen = tab.page.locator(".bk-Figure").count()
        tab.page.pdf(path="report.pdf", format="A4")
    pages = ElementTree.fromstring(poppler("pdftohtml", "-xml", "-zoom", 1, "-stdout", "report.pdf", "part"))
    pictures = {box_of(page, image) for page in pages.iter("page") for image in page.iter("image")}
    figures = sorted(box for box in pictures if box.right - box.left > LEAST_FIGURE)
    texts = [
        (box_of(page, text), "".join(text.itertext())) for page in pages.iter("page") for text in page.iter("text")
    ]

    assert not [pair for pair in itertools.combinations(figures, 2) if pair[0].overlaps(pair[1])]
    assert len(figures) == on_screen  # one that a page's end cuts is there twice
    paper = pages.find("page")
    for box in [*figures, *(box for box, _ in texts)]:
        assert box.left >= MARGIN and box.right <= int(paper.get("width")) - MARGIN
        assert box.top >= MARGIN and box.bottom <= int(paper.get("height")) - MARGIN

    *maps, fit, residuals = map(pixels, figures[:4])
    assert dots(fit, "#222222") == OBSERVATIONS + 1  # one is the legend's
    assert dots(residuals, BLUE) == OBSERVATIONS
    for picture in maps:
        bar = picture[:, -picture.shape[1] // 6 :]
        assert has_colour(bar, "#440154").any() and has_colour(bar, "#fde725").any()
    assert {f"weight {number}" for number in range(UNKNOWNS)} <= {text for _, text in texts}
