/* Whether LQR keeps the limits for ever after the horizon.
 *
 * Inside an invariant ellipsoid it is known to. The way there is checked period by period.
 */
#ifndef OPTIHOLD_TAIL_LIMITS_H
#define OPTIHOLD_TAIL_LIMITS_H

#include "budget.h"

/* Room for the watches of a group of periods, and for one period's inequalities. */
typedef struct { double *values, *sides; } limit_scratch;

/* The periods from x up to the last in which the linear loop meets a limit, before it is below the
 * invariant `level`. If that takes more than `most`, the answer is `most`. */
RARE int periods_near_limits(const problem *of, const double *x, double level, int most,
                             limit_scratch scratch, budget *account)
{
    const inequalities *table = of->inequalities;
    double z[NODE_GROUP][NZ], deviation[NX], next[NX];
    stage_outcome unused[NODE_GROUP];
    int needed = 0;
    for (int i = 0; i < NX; i++) deviation[i] = x[i] - of->centre[i];
    for (int first = 0; first < most; first += NODE_GROUP) {
        for (int k = 0; k < NODE_GROUP; k++) {
            regulate(of, deviation, z[k]);
            multiply(of->regulator.closed_loop, NX, deviation, next);
            memcpy(deviation, next, sizeof next);
        }
        if (invariant_value(of, z[0]) <= level) return needed;
        spend(account, of, VALUES_ONLY_WORK * NODE_GROUP);
        stage_outcomes(of->stages, of->steps, NODE_GROUP, z[0], unused, scratch.values);
        for (int k = 0; k < NODE_GROUP; k++) {
            read_inequalities(table, scratch.values + k * table->watches, z[k], scratch.sides);
            for (int i = 0; i < table->count; i++)
                if (!(scratch.sides[i] < 0)) needed = first + k + 1;
        }
    }
    return most;
}

#endif
