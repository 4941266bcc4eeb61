/* The functions of stage_map.h for z = (x, remembered input, input), by the chain rule. */
#ifndef OPTIHOLD_REMEMBERED_INPUT_H
#define OPTIHOLD_REMEMBERED_INPUT_H

#include "stage_map.h"

#if REMEMBERS_INPUT

#define EACH_IN_GROUP(k) for (int k = 0; k < rows; k++)

OUTLINE void run_segment(const segment *part, segment_group *group, int steps, int rows,
                         int watching)
{
    if (CONSTRAINED && watching)
        oh_period_watched_outcomes(part->period, rows, *group->z, group->outcomes, group->values);
    else
        oh_period_outcomes(part->period, steps, rows, *group->z, group->outcomes);
}

OUTLINE void expand_segment(const segment *part, segment_group *group, int rows, int with_curvature,
                            int with_gauss_newton, int watching)
{
    const double *p = with_curvature ? *group->p : NULL;
    hessian *gauss_newton = with_gauss_newton ? group->gauss_newton : NULL;
    if (CONSTRAINED && watching)
        oh_period_watched_expansions(part->period, rows, *group->z, p, group->multipliers,
                                     group->outcomes, group->expansions, gauss_newton,
                                     group->values, *group->slopes);
    else
        oh_period_expansions(part->period, rows, *group->z, p, group->outcomes, group->expansions,
                             gauss_newton);
}

/* Give each segment its point. The main one begins where the lag ends, so this runs the lag. */
OUTLINE void place_segments(stage_map *it, int steps, int rows, const double (*z)[NZ], int watching)
{
    EACH_IN_GROUP(k) {
        memcpy(it->of_lag.z[k], z[k], sizeof *it->of_lag.z);
        memcpy(it->of_sample.z[k], z[k], PLANT_NX * sizeof(double));
        memcpy(it->of_sample.z[k] + PLANT_NX, z[k] + NX, NU * sizeof(double));
    }
    memcpy(it->of_main.z, it->of_sample.z, sizeof it->of_main.z);
    if (!it->lag.period) return;
    run_segment(&it->lag, &it->of_lag, it->lag.steps * (steps / it->steps), rows, watching);
    EACH_IN_GROUP(k)
        memcpy(it->of_main.z[k], it->of_lag.outcomes[k].next, PLANT_NX * sizeof(double));
}

/* The cost of the input's change, and its slope in the new input. */
INLINE double rate_cost(const stage_map *it, const double *z, double *slope)
{
    double cost = 0;
    EACH_INPUT(j) {
        slope[j] = 0;
        EACH_INPUT(l) slope[j] += 2 * it->rate_weight[j][l] * (z[NX + l] - z[PLANT_NX + l]);
        cost += 0.5 * slope[j] * (z[NX + j] - z[PLANT_NX + j]);
    }
    return cost;
}

/* Join the segments' outcomes for row k of the group. */
OUTLINE void join_outcomes(const stage_map *it, int k, const double *z, stage_outcome *out,
                           double *values)
{
    const outcome *parts[] = {it->of_main.outcomes + k,
                              it->lag.period ? it->of_lag.outcomes + k : NULL,
                              it->sample ? it->of_sample.outcomes + k : NULL};
    double unused[NU];
    memcpy(out->next, parts[0]->next, sizeof parts[0]->next);
    memcpy(out->next + PLANT_NX, z + NX, NU * sizeof(double));
    out->cost = rate_cost(it, z, unused), out->state_cost = 0;
    for (int part = 0; part < 3; part++)
        if (parts[part]) out->cost += parts[part]->cost, out->state_cost += parts[part]->state_cost;
    for (int w = 0; values && w < watch_count(it); w++)
        values[w] = w < it->lag.watches
                        ? it->of_lag.values[k * it->lag.watches + w]
                        : it->of_main.values[k * it->main.watches + w - it->lag.watches];
}

/* With a lag, `steps` must be a multiple of the map's. */
OUTLINE void stage_outcomes(stage_map *it, int steps, int count, const double *points,
                            stage_outcome *outcomes, double *values)
{
    const int main_steps = it->lag.period ? it->main.steps * (steps / it->steps) : steps;
    for (int first = 0; first < count; first += NODE_GROUP) {
        const int rows = count - first < NODE_GROUP ? count - first : NODE_GROUP;
        const double (*z)[NZ] = (const double (*)[NZ])points + first;
        place_segments(it, steps, rows, z, values != NULL);
        run_segment(&it->main, &it->of_main, main_steps, rows, values != NULL);
        if (it->sample) run_segment(&(segment){it->sample}, &it->of_sample, 1, rows, 0);
        EACH_IN_GROUP(k)
            join_outcomes(it, k, z[k], outcomes + first + k,
                          values ? values + (size_t)(first + k) * watch_count(it) : NULL);
    }
}

/* How a segment's point depends on the stage's: its state through the lag, unless that is NULL,
 * and its input as the entries from `input` on. */
typedef struct {
    const expansion *through;
    int input;
} embedding;

/* to += factor * (a slope in the segment's point, as one in the stage's). */
INLINE void add_slope(embedding how, double factor, const double *slope, double *restrict to)
{
    EACH_INPUT(j) to[how.input + j] += factor * slope[PLANT_NX + j];
    for (int i = 0; i < PLANT_NX; i++) {
        if (!how.through) to[i] += factor * slope[i];
        else
            for (int c = 0; c < PLANT_NZ; c++)
                to[c] += factor * slope[i] * how.through->jacobian[i][c];
    }
}

/* The same for a Hessian. */
OUTLINE void add_hessian(embedding how, const hessian *of_segment, stage_hessian *to)
{
    for (int a = 0; a < PLANT_NZ; a++) {
        if (a >= PLANT_NX || !how.through) {
            add_slope(how, 1, of_segment->row[a],
                      to->row[a < PLANT_NX ? a : how.input + a - PLANT_NX]);
            continue;
        }
        double row[NZ] = {0};
        add_slope(how, 1, of_segment->row[a], row);
        for (int c = 0; c < PLANT_NZ; c++)
            for (int e = 0; e < NZ; e++) to->row[c][e] += how.through->jacobian[a][c] * row[e];
    }
}

/* Add the cost and the curvature of row k of a segment's group. */
OUTLINE void add_segment(embedding how, const segment_group *group, int k, int with_curvature,
                         stage_expansion *to, stage_hessian *gauss_newton)
{
    add_slope(how, 1, group->expansions[k].gradient, to->gradient);
    if (with_curvature) add_hessian(how, &group->expansions[k].curvature, &to->curvature);
    if (gauss_newton) add_hessian(how, group->gauss_newton + k, gauss_newton);
}

INLINE void add_rate_hessian(const double *rate_weight, stage_hessian *to)
{
    EACH_INPUT(j) EACH_INPUT(l) {
        const double entry = 2 * rate_weight[j * NU + l];
        to->row[NX + j][NX + l] += entry, to->row[PLANT_NX + j][PLANT_NX + l] += entry;
        to->row[NX + j][PLANT_NX + l] -= entry, to->row[PLANT_NX + j][NX + l] -= entry;
    }
}

OUTLINE void join_expansions(const stage_map *it, int k, const double *z, int with_curvature,
                             stage_expansion *out, stage_hessian *gauss_newton,
                             double (*slopes)[NZ_PADDED])
{
    const embedding of_lag = {NULL, PLANT_NX}, of_sample = {NULL, NX};
    const embedding of_main = {it->lag.period ? it->of_lag.expansions + k : NULL, NX};
    double rate_slope[NU];
    memset(out, 0, with_curvature ? sizeof *out : offsetof(stage_expansion, curvature));
    if (gauss_newton) memset(gauss_newton, 0, sizeof *gauss_newton);
    if (gauss_newton) add_rate_hessian((const double *)it->rate_weight, gauss_newton);
    rate_cost(it, z, rate_slope);
    EACH_INPUT(j) {
        out->gradient[NX + j] = rate_slope[j], out->gradient[PLANT_NX + j] = -rate_slope[j];
        out->jacobian[PLANT_NX + j][NX + j] = 1;
    }
    for (int i = 0; i < PLANT_NX; i++)
        add_slope(of_main, 1, it->of_main.expansions[k].jacobian[i], out->jacobian[i]);
    add_segment(of_main, &it->of_main, k, with_curvature, out, gauss_newton);
    if (it->lag.period) add_segment(of_lag, &it->of_lag, k, with_curvature, out, gauss_newton);
    if (it->sample) add_segment(of_sample, &it->of_sample, k, 0, out, gauss_newton);
    if (!slopes) return;
    memset(slopes, 0, (size_t)watch_count(it) * sizeof *slopes);
    for (int w = 0; w < it->lag.watches; w++)
        add_slope(of_lag, 1, it->of_lag.slopes[k * it->lag.watches + w], *slopes++);
    for (int w = 0; w < it->main.watches; w++)
        add_slope(of_main, 1, it->of_main.slopes[k * it->main.watches + w], *slopes++);
}

/* The costate where the lag ends: the slope of the main segment's part of the Lagrangian. */
OUTLINE void pull_costate_back(stage_map *it, int k, int watching)
{
    const segment_group *group = &it->of_main;
    for (int i = 0; i < PLANT_NX; i++) {
        double sum = group->expansions[k].gradient[i];
        for (int a = 0; a < PLANT_NX; a++)
            sum += group->p[k][a] * group->expansions[k].jacobian[a][i];
        for (int w = k * it->main.watches; watching && w < (k + 1) * it->main.watches; w++)
            sum += group->multipliers[w] * group->slopes[w][i];
        it->of_lag.p[k][i] = sum;
    }
}

OUTLINE void stage_expansions(stage_map *it, int count, const double *points, const double *p,
                              stage_outcome *outcomes, stage_expansion *expansions,
                              stage_hessian *gauss_newton, const watched *watches)
{
    const int width = watch_count(it), watching = CONSTRAINED && watches, curved = p != NULL;
    for (int first = 0; first < count; first += NODE_GROUP) {
        const int rows = count - first < NODE_GROUP ? count - first : NODE_GROUP;
        const double (*z)[NZ] = (const double (*)[NZ])points + first;
        place_segments(it, it->steps, rows, z, 0);
        for (int k = 0; p && k < rows; k++) {
            memcpy(it->of_main.p[k], p + (size_t)(first + k) * NX, sizeof *it->of_main.p);
            for (int w = 0; watching && w < width; w++) {
                const double multiplier = watches->multipliers[(size_t)(first + k) * width + w];
                if (w < it->lag.watches)
                    it->of_lag.multipliers[k * it->lag.watches + w] = multiplier;
                else
                    it->of_main.multipliers[k * it->main.watches + w - it->lag.watches] =
                        multiplier;
            }
        }
        expand_segment(&it->main, &it->of_main, rows, curved, gauss_newton != NULL, watching);
        if (it->lag.period) {
            for (int k = 0; p && k < rows; k++) pull_costate_back(it, k, watching);
            expand_segment(&it->lag, &it->of_lag, rows, curved, gauss_newton != NULL, watching);
        }
        if (it->sample)
            expand_segment(&(segment){it->sample}, &it->of_sample, rows, 0, gauss_newton != NULL,
                           0);
        EACH_IN_GROUP(k) {
            const size_t node = (size_t)first + k;
            join_outcomes(it, k, z[k], outcomes + node,
                          watching ? watches->values + node * width : NULL);
            join_expansions(it, k, z[k], curved, expansions + node,
                            gauss_newton ? gauss_newton + node : NULL,
                            watching ? watches->slopes + node * width : NULL);
        }
    }
}

#endif

#endif
