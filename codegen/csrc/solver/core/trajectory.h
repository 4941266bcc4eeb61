/* A trajectory's nodes, and the cost after the last of them. */
#ifndef OPTIHOLD_TRAJECTORY_H
#define OPTIHOLD_TRAJECTORY_H

#include "arena.h"
#include "problem.h"

/* Nodes 0 to `periods`. The last node's input is unused. */
typedef struct {
    int periods;
    double (*z)[NZ], (*p)[NX];
} trajectory;

/* weight * x' S x + slope . x + offset, in the deviation x of the last node. */
typedef struct {
    const double *S;
    double weight, slope[NX], offset;
    double state_offset; /* what the states' part of it exceeds that of LQR by */
    int is_corrected;    /* whether it differs from a multiple of LQR's cost */
} terminal_cost;

RARE void trajectory_lay_out(trajectory *it, arena *from)
{
    TAKE_NODES(from, it->z), TAKE_NODES(from, it->p);
}

OUTLINE void copy_trajectory(trajectory *to, const trajectory *from)
{
    to->periods = from->periods;
    memcpy(to->z, from->z, (size_t)(from->periods + 1) * sizeof *to->z);
    memcpy(to->p, from->p, (size_t)(from->periods + 1) * sizeof *to->p);
}

/* The squared size of a trajectory's deviation from the equilibrium. */
OUTLINE double squared_extent(const problem *of, const trajectory *it)
{
    double sum[NZ] = {0};
    for (int k = 0; k < it->periods; k++) {
        UNROLL(16) for (int i = 0; i < NZ; i++) sum[i] += square(it->z[k][i] - of->centre[i]);
    }
    return dot(sum, of->metric, NZ);
}

/* The same of the distance between two trajectories, while both last. */
RARE double squared_separation(const problem *of, const trajectory *a, const trajectory *b)
{
    double sum = 0;
    for (int k = 0; k < a->periods && k < b->periods; k++)
        for (int i = 0; i < NZ; i++) sum += of->metric[i] * square(a->z[k][i] - b->z[k][i]);
    return sum;
}

INLINE terminal_cost lqr_terminal_cost(const problem *of)
{
    return (terminal_cost){.S = of->regulator.S, .weight = 1};
}

/* The terminal cost of a state, and its gradient. */
OUTLINE double terminal_value(const problem *of, const terminal_cost *it, const double *x,
                              double *restrict gradient)
{
    double cost = it->weight * quadratic_value(of, it->S, x, gradient) + it->offset;
    for (int i = 0; i < NX; i++) {
        cost += it->slope[i] * (x[i] - of->centre[i]);
        gradient[i] = it->weight * gradient[i] + it->slope[i];
    }
    return cost;
}

#endif
