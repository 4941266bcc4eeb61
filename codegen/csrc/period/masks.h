/* Iterations in which each lane decides for itself, so that no result depends on its neighbours. */
#ifndef OPTIHOLD_MASKS_H
#define OPTIHOLD_MASKS_H

#include "lanes.h"

INLINE lane no_lanes(void) { return splat(0); }
INLINE lane all_lanes(void) { return lane_invert(no_lanes()); }
INLINE lane lane_except(lane a, lane b) { return lane_both(a, lane_invert(b)); }
INLINE lane lane_is_finite(lane a) { return lane_equal(a * 0.0, splat(0)); }
INLINE lane lane_below(lane a, double limit) { return lane_less_equal(a, splat(limit)); }

/* With a NaN, both give b. */
INLINE lane lane_larger(lane a, lane b) { return lane_select(lane_less(b, a), a, b); }
INLINE lane lane_smaller(lane a, lane b) { return lane_select(lane_less(a, b), a, b); }

#if LANES == 1
INLINE int lane_any(lane condition) { return condition != 0; }
#else
INLINE int lane_any(lane condition) { return !lane_all(lane_invert(condition)); }
#endif

OUTLINE void copy_where(lane condition, int count, const lane *from, lane *to)
{
    for (int i = 0; i < count; i++) to[i] = lane_select(condition, from[i], to[i]);
}

#endif
