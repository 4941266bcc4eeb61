/* The oh_stage functions of optihold.h, which show Python a stage as the solver sees it. */
#ifndef OPTIHOLD_STAGE_INTERFACE_H
#define OPTIHOLD_STAGE_INTERFACE_H

#include "stage_setup.h"

oh_stage *oh_stage_new(const oh_setup *setup, const oh_limits *limits)
{
    return make_stage(NULL, setup, limits);
}

int oh_stage_states(void) { return NX; }
int oh_stage_width(const oh_stage *it) { return it->inequalities.count; }

void oh_stage_table(const oh_stage *it, double *table)
{
    for (int i = 0; i < it->inequalities.count; i++) {
        const inequality *one = it->inequalities.each + i;
        *table++ = one->limit, *table++ = one->time, *table++ = one->price;
    }
}

void oh_stage_values(oh_stage *it, size_t count, const double *z, double *outcomes, double *sides)
{
    const inequalities *table = &it->inequalities;
    for (size_t first = 0; first < count; first += NODE_GROUP) {
        const int rows = (int)smaller(NODE_GROUP, (double)(count - first));
        stage_outcomes(&it->map, it->map.steps, rows, z + first * NZ,
                       (stage_outcome *)outcomes + first, CONSTRAINED ? it->watches.values : NULL);
        for (int k = 0; CONSTRAINED && k < rows; k++)
            read_inequalities(table, it->watches.values + k * table->watches, z + (first + k) * NZ,
                              sides + (first + k) * table->count);
    }
}

void oh_stage_worst(oh_stage *it, size_t count, const double *z, double *worst)
{
    const inequalities *table = &it->inequalities;
    stage_outcome unused[NODE_GROUP];
    for (size_t first = 0; CONSTRAINED && first < count; first += NODE_GROUP) {
        const int rows = (int)smaller(NODE_GROUP, (double)(count - first));
        stage_outcomes(&it->map, it->map.steps, rows, z + first * NZ, unused, it->watches.values);
        for (int k = 0; k < rows; k++) {
            read_inequalities(table, it->watches.values + k * table->watches, z + (first + k) * NZ,
                              it->changes);
            for (int i = 0; i < table->count && table->each[i].limit >= 0; i++) {
                double *side = worst + table->each[i].limit;
                if (it->changes[i] > *side || isnan(it->changes[i])) *side = it->changes[i];
            }
        }
    }
}

INLINE double *put_row(double *to, const double *row)
{
    return (double *)memcpy(to, row, NZ * sizeof *to) + NZ;
}

void oh_stage_slopes(oh_stage *it, size_t count, const double *z, double *to)
{
    const inequalities *table = &it->inequalities;
    stage_outcome unused[NODE_GROUP];
    for (size_t first = 0; first < count; first += NODE_GROUP) {
        const int rows = (int)smaller(NODE_GROUP, (double)(count - first));
        stage_expansions(&it->map, rows, z + first * NZ, NULL, unused, it->expansions,
                         it->cost_hessians, &it->watches);
        for (int k = 0; k < rows; k++) {
            to = put_row(to, it->expansions[k].gradient);
            for (int i = 0; i < NX; i++) to = put_row(to, it->expansions[k].jacobian[i]);
            for (int a = 0; a < NZ; a++) to = put_row(to, it->cost_hessians[k].row[a]);
            for (int a = 0; CONSTRAINED && a < NZ; a++) {
                double along[NZ] = {0};
                along[a] = 1;
                read_changes(table, it->watches.slopes + k * table->watches, along, it->changes);
                for (int i = 0; i < table->count; i++) to[i * NZ + a] = it->changes[i];
            }
            to += table->count * NZ;
        }
    }
}

#endif
