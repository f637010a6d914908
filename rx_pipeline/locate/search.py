"""A search of the whole area for the poses whose paths capture the most of a user's channel."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Block, Rows, at, conj, in_lane, put, reciprocal, splat, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.profile import Profiler, delay_profile
from rx_pipeline.model.ambiguity import Line, mirror_line, rival_map
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.linalg import clear, eliminate
from rx_pipeline.paths import HEIGHT, LEAST, MOST, TIME, Setup, X, Y, antenna_count

RIDGE = 0.01  # two paths in one delay bin must not count as a basis of two


class Grid(Struct):
    """What never changes, shared by all threads."""

    def __init__(self, geometry: Geometry, setup: Setup) -> None:
        cell_m = geometry.grid_m(geometry.grid_shape())
        delays = geometry.delay_samples(cell_m.reshape(-1, 2))
        bins = np.rint((delays - setup.earliest) * WIDTH).astype(np.int32)
        bins = np.pad(bins, [(0, -len(bins) % WIDTH), (0, 0)], "edge").reshape(-1, WIDTH, bins.shape[1])
        overlap = np.fft.fft(geometry.band.occupied, setup.subcarriers * WIDTH)
        line = mirror_line(geometry) or Line(np.zeros(2), 0.0)
        self.cell_m = cell_m  # (columns, rows, 2)
        # (blocks of cells, antennas, lanes): each path's index into a delay profile.
        self.delay_bin = np.ascontiguousarray(bins.swapaxes(1, 2))
        # The overlap a(τ)ᴴ a(τ + bins / 8), with zero bins in the middle.
        self.overlap = overlap.take(np.arange(-setup.span * WIDTH, setup.span * WIDTH + 1), mode="wrap")
        # (columns, rows): whether some place far from this cell gives the same delays.
        self.has_rival = rival_map(geometry, cell_m)
        self.mirror_normal = line.normal  # of the line that all antennas lie on, or zeros
        self.mirror_distance_m = line.distance_m  # from the origin


class Search(Struct):
    def __init__(self, setup: Setup, grid: Grid, offset_step: int = 2) -> None:
        cells, paths = len(grid.delay_bin) * WIDTH, setup.most_antennas
        self.grid = grid
        self.profiler = Profiler(setup, setup.earliest)
        self.profile = zero_rows(setup.guides, setup.span * WIDTH)
        self.captured = np.zeros(cells)  # energy at the best time offset
        self.offset_bins = np.zeros(cells, np.int64)
        self.peaks = np.zeros(cells, np.int64)  # cells that beat their neighbours
        self.gram = zero_rows(paths, paths * WIDTH)  # with eight cells across the lanes, as in the next two
        self.solved = zero_rows(paths * WIDTH)
        self.by_offset = zero_rows((2 * setup.offset_range * WIDTH // offset_step + 1) * WIDTH)  # the energy captured
        self.offset_step = offset_step  # profile bins from one trial time offset to the next


@kernel
def scan_area(search: Search, setup: Setup, channels: Rows) -> int:
    """Scores every cell on a user's (guides, subcarriers), and returns how many peaks there are for `take_peak`."""
    first_offset, by_offset = -setup.offset_range * WIDTH, search.by_offset
    for guide in range(setup.guides):
        delay_profile(search.profiler, channels[guide], search.profile[guide])
    for block in range(len(search.grid.delay_bin)):
        clear(by_offset)
        for guide in range(setup.guides):
            bins, count = search.grid.delay_bin[block, setup.first_antenna[guide] :], antenna_count(setup, guide)
            _factor_gram(search, setup, bins, count)  # a time offset moves all paths alike, and so leaves it as it is
            for trial in range(len(by_offset)):
                by_offset[trial] += _project(search, guide, bins, count, first_offset + trial * search.offset_step)
        for lane in range(WIDTH):
            cell, best = block * WIDTH + lane, 0
            for trial in range(1, len(by_offset)):
                if in_lane(by_offset[trial], lane).real > in_lane(by_offset[best], lane).real:
                    best = trial
            search.captured[cell] = in_lane(by_offset[best], lane).real
            search.offset_bins[cell] = first_offset + best * search.offset_step
    return _find_peaks(search)


@inline
def _factor_gram(search: Search, setup: Setup, bins: Array, count: int) -> None:
    """Γ = L D Lᴴ, the Gram matrix of the paths of eight cells. Leaves L D in `gram`, but D⁻¹ on its diagonal."""
    overlap, gram = search.grid.overlap, search.gram
    for row in range(count):
        gram[row, row] = splat(complex(setup.used * (1 + RIDGE)))
        for column in range(row):
            for lane in range(WIDTH):
                apart = len(overlap) // 2 + bins[column, lane] - bins[row, lane]
                put(gram[row], column * WIDTH + lane, overlap[apart])
    eliminate(gram, count)
    for row in range(count):
        gram[row, row] = reciprocal(gram[row, row])


@inline
def _project(search: Search, guide: int, bins: Array, count: int, offset: int) -> Block:
    """cᴴ Γ⁻¹ c by forward substitution, where c are the paths' correlations with the channel."""
    gram, solved, captured = search.gram, search.solved, splat(0j)
    for row in range(count):
        for lane in range(WIDTH):
            put(solved, row * WIDTH + lane, at(search.profile[guide], bins[row, lane] + offset))
    for row in range(count):
        novel = solved[row]
        for column in range(row):
            novel -= gram[row, column] * solved[column]
        solved[row] = novel * gram[row, row]
        captured += conj(novel) * solved[row]
    return captured


@inline
def _find_peaks(search: Search) -> int:
    """Four neighbours, not eight: a narrow ridge across the grid should offer several starts."""
    (columns, rows), captured, found = search.grid.has_rival.shape, search.captured, 0
    for column in range(columns):
        for row in range(rows):
            cell = column * rows + row
            highest = max(captured[cell - rows] if column > 0 else 0, captured[cell - 1] if row > 0 else 0)
            highest = max(highest, captured[cell + rows] if column + 1 < columns else 0)
            if captured[cell] >= max(highest, captured[cell + 1] if row + 1 < rows else 0):
                search.peaks[found] = cell
                found += 1
    return found


@kernel
def take_peak(search: Search, peaks_left: int, pose: Array) -> float:
    """Removes the highest of the peaks left, writes its pose, and returns the energy that it captures."""
    best = 0
    for peak in range(peaks_left):
        if search.captured[search.peaks[peak]] > search.captured[search.peaks[best]]:
            best = peak
    cell, search.peaks[best] = search.peaks[best], search.peaks[peaks_left - 1]
    column, row = divmod(cell, search.grid.cell_m.shape[1])
    pose[X], pose[Y] = search.grid.cell_m[column, row, X], search.grid.cell_m[column, row, Y]
    pose[TIME], pose[HEIGHT] = search.offset_bins[cell] / WIDTH, 0
    return float(search.captured[cell])


@inline
def has_rival(grid: Grid, setup: Setup, pose: Array) -> bool:
    columns, rows = grid.has_rival.shape
    column = (pose[X] - setup.area_m[LEAST, X]) / (setup.area_m[MOST, X] - setup.area_m[LEAST, X]) * columns
    row = (pose[Y] - setup.area_m[LEAST, Y]) / (setup.area_m[MOST, Y] - setup.area_m[LEAST, Y]) * rows
    return bool(grid.has_rival[max(0, min(int(column), columns - 1)), max(0, min(int(row), rows - 1))])


@inline
def reflect(grid: Grid, pose: Array) -> None:
    """Moves a pose to its mirror image, if the site has one."""
    across = 2 * (pose[X] * grid.mirror_normal[X] + pose[Y] * grid.mirror_normal[Y] - grid.mirror_distance_m)
    pose[X] -= across * grid.mirror_normal[X]
    pose[Y] -= across * grid.mirror_normal[Y]
