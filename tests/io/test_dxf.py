import random

import numpy as np
import pytest

import slopejax as sj

ezdxf = pytest.importorskip("ezdxf")

GROUND = [[500_000, 10], [500_020, 10], [500_040, 0], [500_060, 0]]


@pytest.fixture(scope="module")
def drawing(tmp_path_factory):
    document = ezdxf.new("R2000", units=4)
    space = document.modelspace()
    space.add_lwpolyline(GROUND, dxfattribs={"layer": "Terrain é"})
    for start, end in ((2, 1), (0, 1), (2, 3), (0, 1)):
        space.add_line(GROUND[start], GROUND[end], dxfattribs={"layer": "pieces"})
    space.add_polyline3d([(x, 7, y) for x, y in GROUND], dxfattribs={"layer": "upright"})
    space.add_lwpolyline([(0, 0), (4, 0), (4, 3)], close=True, dxfattribs={"layer": "lens"})
    space.add_arc((0, 0), 5, 0, 90, dxfattribs={"layer": "arc"})
    space.add_line((0, 0), (1, 0), dxfattribs={"layer": "broken"})
    space.add_line((2, 0), (3, 0), dxfattribs={"layer": "broken"})
    space.add_mline([(0, 0), (1, 0)], dxfattribs={"layer": "multiline"})
    path = tmp_path_factory.mktemp("dxf") / "section.dxf"
    document.saveas(path)
    document.saveas(path.with_name("binary.dxf"), fmt="bin")
    return path


@pytest.mark.parametrize("layer", ["terrain É", "pieces", "upright"])
def test_a_line_is_read_however_it_was_drawn(drawing, layer):
    assert sorted(sj.read_dxf(drawing, layer).tolist()) == GROUND


def test_polygons_curves_and_binary_files(drawing):
    assert sj.read_dxf(drawing.with_name("binary.dxf"), "lens", scale=2).tolist() == [
        [0, 0],
        [8, 0],
        [8, 6],
        [0, 0],
    ]
    arc = sj.read_dxf(drawing, "arc")
    assert np.hypot(*(arc[1:] + arc[:-1]).T / 2) == pytest.approx(5, rel=3e-3)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (None, "several layers"),
        ("lense", "Did you mean 'lens'"),
        ("broken", "2 separate"),
        ("multiline", "Explode"),
    ],
)
def test_unclear_layers_are_refused(drawing, layer, message):
    with pytest.raises(sj.InputError, match=message):
        sj.read_dxf(drawing, layer)


def test_a_model_file_takes_its_lines_from_a_drawing(drawing):
    drawing.with_name("m.toml").write_text(
        "base = -5\n[materials.clay]\nunit_weight = 18\nsu = 40\n"
        '[[layers]]\nmaterial = "clay"\ntop = { dxf = "section.dxf", layer = "pieces" }\n'
    )
    model = sj.load(drawing.with_name("m.toml"))
    assert model.section.layers[0].top.tolist() == GROUND
    assert "millimetres" in model.warnings[0]


def test_damaged_drawings_give_a_line_or_a_clear_error(drawing, tmp_path):
    generator, lines, outcomes = random.Random(0), drawing.read_bytes().split(b"\n"), set()
    first = lines.index(b"ENTITIES")
    for _ in range(60):
        damaged = list(lines)
        place = generator.randrange(first, first + 300)
        damaged[place : place + generator.choice([1, 1, 2, 9999])] = [
            generator.choice([b"", b"nan", b"1e300", b"0"])
        ]
        (tmp_path / "d.dxf").write_bytes(b"\n".join(damaged))
        try:
            outcomes.add(bool(np.isfinite(sj.read_dxf(tmp_path / "d.dxf", "pieces")).all()))
        except sj.InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


GROUND = [[0, 10], [20, 10], [40, 0], [60, 0]]


@pytest.fixture
def sheet(tmp_path):
    document = ezdxf.new(units=6)

    def read(layer=None):
        document.saveas(tmp_path / "drawn.dxf")
        points = sj.read_dxf(tmp_path / "drawn.dxf", layer)
        return points if points[0, 0] < points[-1, 0] else points[::-1]

    return document, document.modelspace(), read


def test_the_frame_of_a_fitted_spline_is_no_geometry(sheet):
    _, space, read = sheet
    line = space.add_polyline2d([], dxfattribs={"flags": 4})
    line.append_vertices([(0, 10), (30, 20), (60, 0)], dxfattribs={"flags": 16})
    line.append_vertices(GROUND, dxfattribs={"flags": 8})
    assert read().tolist() == GROUND


def test_the_case_of_a_layer_and_ends_a_hair_apart(sheet):
    _, space, read = sheet
    space.add_line(GROUND[0], (20.000005 - 1e-12, 10), dxfattribs={"layer": "Ground"})
    space.add_line((20.000005 + 1e-12, 10), GROUND[2], dxfattribs={"layer": "GROUND"})
    space.add_line(GROUND[3], (40, 2e-5), dxfattribs={"layer": "ground"})
    assert read() == pytest.approx(np.array(GROUND), abs=1e-4)


def test_blocks_are_placed_and_keep_or_inherit_their_layer(sheet):
    document, space, read = sheet
    space.add_line(*GROUND[:2], dxfattribs={"layer": "Ground"})
    document.blocks.new("unit").add_line((0, 0), (1, 0))
    both = document.blocks.new("both")
    both.add_line((0, 10), (20, 0), dxfattribs={"layer": "Ground"})
    both.add_blockref("unit", (40, 0), dxfattribs={"layer": "Ground", "xscale": -20})
    space.add_blockref("both", (20, 0), dxfattribs={"layer": "Other"})
    assert read("Ground") == pytest.approx(np.array(GROUND))
    both.add_blockref("both", (0, 0))
    with pytest.raises(sj.InputError, match="nested too deeply"):
        read("Ground")
