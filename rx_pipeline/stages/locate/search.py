"""A search of the whole area for the poses whose paths capture the most of a user's channel."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, put, splat, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model import waveform
from rx_pipeline.model.ambiguity import mirror_line, rival_map
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.linalg import eliminate
from rx_pipeline.stages.delays.profile import Profiler, delay_profile, make_profiler
from rx_pipeline.stages.setup import Site, antenna_count

RIDGE = 0.01  # two paths in one delay bin must not count as a basis of two
OFFSET_STEP = 2  # profile bins from one trial time offset to the next


class Grid(Struct):
    """What never changes, shared by all threads."""

    cell_m: Array  # (columns, rows, 2)
    delay_bin: Array  # (blocks of cells, antennas, lanes): each path's index into a delay profile
    overlap: Array  # a(τ)ᴴ a(τ + bins / 8), with zero bins in the middle
    has_rival: Array  # (columns, rows): whether some place far from this cell gives the same delays
    mirror: Array  # (normal x, normal y, distance) of the line that all antennas lie on, or zeros


class Search(Struct):
    grid: Grid
    profiler: Profiler
    profile: Rows  # (guides, delay bins)
    captured: Array  # (cells,): energy at the best time offset
    offset_bins: Array  # (cells,)
    peaks: Array  # cells that beat their neighbours
    gram: Rows  # from here on scratch, with cells across the lanes
    summed: Rows


def make_grid(geometry: Geometry, site: Site) -> Grid:
    cell_m = geometry.grid_m(geometry.grid_shape())
    delays = geometry.delay_samples(cell_m.reshape(-1, 2))
    bins = np.rint((delays - site.earliest) * WIDTH).astype(np.int32)
    bins = np.pad(bins, [(0, -len(bins) % WIDTH), (0, 0)], "edge").reshape(-1, WIDTH, bins.shape[1])
    overlap = np.fft.fft(waveform.occupied(geometry.scenario), site.subcarriers * WIDTH)
    line = mirror_line(geometry)
    return Grid(
        cell_m=cell_m,
        delay_bin=np.ascontiguousarray(bins.swapaxes(1, 2)),
        overlap=overlap.take(np.arange(-site.span * WIDTH, site.span * WIDTH + 1), mode="wrap"),
        has_rival=rival_map(geometry, cell_m),
        mirror=np.zeros(3) if line is None else line,
    )


def make_search(site: Site, grid: Grid) -> Search:
    cells, paths = len(grid.delay_bin) * WIDTH, site.most_antennas
    return Search(
        grid=grid,
        profiler=make_profiler(site),
        profile=zero_rows(site.guides, site.span * WIDTH),
        captured=np.zeros(cells),
        offset_bins=np.zeros(cells, np.int64),
        peaks=np.zeros(cells, np.int64),
        gram=zero_rows(paths + 1, (paths + 1) * WIDTH),
        summed=zero_rows(WIDTH),
    )


@kernel
def scan_area(search: Search, site: Site, channels: Rows) -> int:
    """Scores every cell on a user's (guides, subcarriers), and returns how many peaks there are for `take_peak`."""
    reach = site.offset_range * WIDTH
    for guide in range(site.guides):
        delay_profile(search.profiler, channels[guide], search.profile[guide])
    for block in range(len(search.grid.delay_bin)):
        for offset in range(-reach, reach + 1, OFFSET_STEP):
            search.summed[0] = splat(0j)
            for guide in range(site.guides):
                _project(search, site, block, guide, offset)
            for lane in range(WIDTH):
                cell, captured = block * WIDTH + lane, at(search.summed, lane).real
                if offset == -reach or captured > search.captured[cell]:
                    search.captured[cell], search.offset_bins[cell] = captured, offset
    return _find_peaks(search)


@inline
def _project(search: Search, site: Site, block: int, guide: int, offset: int) -> None:
    """Adds cᴴ Γ⁻¹ c for eight cells: c are the paths' correlations, and Γ their Gram matrix.

    It is minus the Schur complement of Γ bordered by c and a zero.
    """
    count, overlap, gram = antenna_count(site, guide), search.grid.overlap, search.gram
    bins = search.grid.delay_bin[block, site.first_antenna[guide] :]
    gram[count, count] = splat(0j)
    for row in range(count):
        gram[row, row] = splat(complex(site.used * (1 + RIDGE)))
        for lane in range(WIDTH):
            correlation = at(search.profile[guide], bins[row, lane] + offset)
            put(gram[count], row * WIDTH + lane, correlation.conjugate())
        for column in range(row):
            for lane in range(WIDTH):
                apart = len(overlap) // 2 + bins[column, lane] - bins[row, lane]
                put(gram[row], column * WIDTH + lane, overlap[apart])
    eliminate(gram, count + 1)
    search.summed[0] -= gram[count, count]


@inline
def _find_peaks(search: Search) -> int:
    """Four neighbours, not eight: a narrow ridge across the grid should offer several starts."""
    (columns, rows), captured, found = search.grid.has_rival.shape, search.captured, 0
    for column in range(columns):
        for row in range(rows):
            cell = column * rows + row
            highest = max(captured[cell - rows] if column else 0, captured[cell - 1] if row else 0)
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
    pose[0], pose[1] = search.grid.cell_m[column, row, 0], search.grid.cell_m[column, row, 1]
    pose[2] = search.offset_bins[cell] / WIDTH
    return float(search.captured[cell])


@inline
def has_rival(grid: Grid, site: Site, pose: Array) -> bool:
    columns, rows = grid.has_rival.shape
    column = (pose[0] - site.area_m[0, 0]) / (site.area_m[1, 0] - site.area_m[0, 0]) * columns
    row = (pose[1] - site.area_m[0, 1]) / (site.area_m[1, 1] - site.area_m[0, 1]) * rows
    return bool(grid.has_rival[max(0, min(int(column), columns - 1)), max(0, min(int(row), rows - 1))])


@inline
def reflect(grid: Grid, pose: Array) -> None:
    """Moves a pose to its mirror image, if the site has one."""
    across = 2 * (pose[0] * grid.mirror[0] + pose[1] * grid.mirror[1] - grid.mirror[2])
    pose[0] -= across * grid.mirror[0]
    pose[1] -= across * grid.mirror[1]
