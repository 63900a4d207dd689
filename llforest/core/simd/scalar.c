/* The kernels in standard C, with no shortcuts. The tests compare the others with these. */
#include "compiler.h"

#define TARGET
#define WIDTH 1
#define TILE_ROWS 4
#define TILE_VECTORS 2
#include "operators.h"

#define LANES(of) (of(0))
INLINE Pair sums(vec a, vec b) { return (Pair){a, b}; }
INLINE vec larger(vec a, vec b) { return a > b ? a : b; }

#include "abreast.h"
#include "algebra.h"
#include "chains.h"
#include "histogram.h"
#include "links.h"
#include "lists.h"
#include "long_rows.h"
#include "scan.h"

const Kernels llf_scalar = {
    gram, add_up, dot_each, project, multiply, combine, recentre, eliminate, substitute,
    solve_abreast, cross, times_shape, rounded_hinge,
    add_to_bins, link_nodes, scan, NULL, scan_chains, leader_by_entry,
    partition_by_entry, collect_by_entry, positive_by_entry, 0, "scalar"};
