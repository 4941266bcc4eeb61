/* Arithmetic kept as a table, for a function that is mostly a dense matrix of numbers. A compiler
 * would take minutes over it as code. */
#ifndef OPTIHOLD_PROGRAM_H
#define OPTIHOLD_PROGRAM_H

#include "lanes.h"

/* t[to] = t[base] + factor t[left] t[right], where t[0] is zero and t[1] is one. */
typedef struct {
    int to, base, left, right;
    double factor;
} instruction;

typedef struct {
    int to, from;
} move;

OUTLINE void run_program(lane *t, const instruction *next, int count)
{
    for (const instruction *end = next + count; next < end; next++)
        t[next->to] = t[next->base] + next->factor * t[next->left] * t[next->right];
}

OUTLINE void run_moves(lane *to, const lane *from, const move *next, int count)
{
    for (const move *end = next + count; next < end; next++) to[next->to] = from[next->from];
}

#endif
