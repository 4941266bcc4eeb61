/* Reading lookup tables on lanes. The number of a row travels as a double, and may be NaN. */
#ifndef OPTIHOLD_LANE_TABLE_H
#define OPTIHOLD_LANE_TABLE_H

#include <stddef.h>

#include "lanes.h"

/* After its `rows` rows, `data` has one of NaN. A grid is a table with one column of knots. */
typedef struct {
    int rows, columns;
    const double *data;
} lookup_table;

/* An entry, or NaN for a row that does not exist. */
INLINE lane lane_entry(const lookup_table *table, lane row, int column)
{
    const lane end = splat(table->rows);
    const lane exists = lane_both(lane_less_equal(splat(0), row), lane_less(row, end));
    lane entry = lane_select(exists, row, end);
    UNROLL(4)
    for (int i = 0; i < LANES; i++)
        LANE(entry, i) = table->data[(ptrdiff_t)LANE(entry, i) * table->columns + column];
    return entry;
}

/* The nearest knot that has two neighbours, by a bisection with no branch to mispredict. */
OUTLINE lane lane_nearest(const lookup_table *grid, lane x)
{
    const double *knot = grid->data;
    int low[LANES];
    for (int i = 0; i < LANES; i++) low[i] = 1;
    for (int intervals = grid->rows - 3; intervals > 1; intervals -= intervals / 2) {
        const int half = intervals / 2;
        UNROLL(4)
        for (int i = 0; i < LANES; i++) low[i] += half & -(knot[low[i] + half] <= LANE(x, i));
    }
    lane nearest = x;
    for (int i = 0; i < LANES; i++)
        LANE(nearest, i) = low[i] + (0.5 * knot[low[i]] + 0.5 * knot[low[i] + 1] < LANE(x, i));
    return lane_select(lane_equal(x, x), nearest, x);
}

/* The same with no search, for knots that are evenly spaced or nearly so. */
INLINE lane lane_nearest_even(const lookup_table *grid, lane x)
{
    const double first = grid->data[0], last = grid->data[grid->rows - 1];
    const lane least = splat(1), most = splat(grid->rows - 2);
    lane place = (x - first) * ((grid->rows - 1) / (last - first)) + 0.5;
    place = lane_select(lane_less(least, place), place, least); /* NaN too: it has no int. */
    place = lane_select(lane_less(place, most), place, most);
    UNROLL(4)
    for (int i = 0; i < LANES; i++) LANE(place, i) = (int)LANE(place, i);
    return lane_select(lane_equal(x, x), place, x);
}

/* The knot at the other end of the interval that lies `offset` from this one. */
INLINE lane lane_neighbour(lane knot, lane offset)
{
    return knot + lane_select(lane_less(offset, splat(0)), splat(-1), splat(1));
}

#endif
