/* Making a stage's map and inequalities for a step count. */
#ifndef OPTIHOLD_STAGE_SETUP_H
#define OPTIHOLD_STAGE_SETUP_H

#include <float.h>

#include "inequalities.h"

struct oh_stage {
    stage_map map;
    inequalities inequalities;
    void *buffers;
    /* For one group of stage_interface.h: */
#if !OH_EMBEDDED
    stage_expansion expansions[NODE_GROUP];
    stage_hessian cost_hessians[NODE_GROUP];
#endif
    watched watches;
    double *changes;
};

void oh_stage_free(oh_stage *it)
{
    if (!it) return;
    oh_period_free(it->map.lag.period), oh_period_free(it->map.main.period);
    oh_period_free(it->map.sample);
    aligned_free(it->inequalities.each), aligned_free(it->buffers), aligned_free(it);
}

/* Steps for a share of the period, no longer than the others. */
RARE int steps_of_share(const oh_setup *setup, double share)
{
    const int unit = setup->intersample ? oh_sizes().step_multiple : 1;
    return unit * (int)larger(1, ceil(share * setup->steps / unit * (1 - DBL_EPSILON)));
}

RARE int make_segments(stage_map *it, memory_pool *pool, const oh_setup *setup, double lag)
{
    oh_setup part = *setup;
    it->steps = it->main.steps = setup->steps;
    if (lag > 0) {
        if (!setup->intersample) {
            part.steps = 1;
            if (!(it->sample = oh_period_in(pool, &part, 1))) return 0;
            part.cost_kind = OH_NO_COST;
        }
        part.h = lag, part.steps = it->lag.steps = steps_of_share(setup, lag / setup->h);
        if (!(it->lag.period = oh_period_in(pool, &part, 1))) return 0;
        part.h = setup->h - lag;
        part.steps = it->main.steps = steps_of_share(setup, part.h / setup->h);
    }
    return (it->main.period = oh_period_in(pool, &part, 1)) != NULL;
}

/* Whether a limit holds at the end of a step of a segment; step 0 is that segment's start. */
RARE int holds_at(const oh_limits *limits, int limit, const stage_map *map, const segment *part,
                  int step)
{
    const int is_main = part == &map->main, is_first = !is_main || !map->lag.period;
    if (!limits->has_state[limit]) return is_main && step == 0;
    if (!limits->has_input[limit])
        return limits->at_steps ? step > 0 : is_main && step == oh_period_steps(part->period);
    /* The lag begins as the period before ended. */
    return limits->at_steps ? step > 0 || is_main : is_first && step == 0;
}

/* Append the inequalities of one segment, whose sources begin at `first_source`. */
RARE void list_segment(oh_stage *it, const oh_limits *limits, segment *part, double begins,
                       double lasts, int first_source, oh_watch *watches)
{
    for (int step = 0; step <= oh_period_steps(part->period); step++) {
        const int ending = step ? step : 1;
        const double length =
            oh_period_time(part->period, ending) - oh_period_time(part->period, ending - 1);
        const double share = limits->at_steps ? length * part->steps / lasts : 1;
        for (int limit = 0; limit < limits->count; limit++) {
            const int function = (int)limits->function[limit];
            if (function < 0 || !holds_at(limits, limit, &it->map, part, step)) continue;
            const oh_watch *last = watches + part->watches - 1;
            if (!part->watches || last->step != step || last->function != function)
                watches[part->watches++] = (oh_watch){step, function};
            it->inequalities.each[it->inequalities.count++] =
                (inequality){first_source + part->watches - 1, limit, limits->sign[limit],
                             limits->level[limit], limits->has_state[limit] ? share : 1,
                             begins + oh_period_time(part->period, step), part == &it->map.lag};
        }
    }
}

RARE int list_inequalities(oh_stage *it, memory_pool *pool, const oh_limits *limits, double h)
{
    stage_map *map = &it->map;
    inequalities *table = &it->inequalities;
    const int steps = oh_period_steps(map->main.period)
                      + (map->lag.period ? oh_period_steps(map->lag.period) : 0);
    const size_t most = (size_t)limits->count * (steps + 2) + NODE_GROUP;
    oh_watch *watches = aligned_new(pool, most * sizeof *watches);
    int fine = watches && (table->each = aligned_new(pool, most * sizeof *table->each));
    if (fine && map->lag.period) {
        list_segment(it, limits, &map->lag, 0, limits->lag, 0, watches);
        fine = oh_period_watch(map->lag.period, pool, map->lag.watches, watches);
    }
    if (fine) {
        list_segment(it, limits, &map->main, limits->lag, h - limits->lag, map->lag.watches,
                     watches);
        fine = oh_period_watch(map->main.period, pool, map->main.watches, watches);
    }
    aligned_free(watches);
    if (!fine) return 0;
    table->watches = watch_count(map);
    for (int limit = 0; limit < limits->count; limit++) {
        const int function = (int)limits->function[limit];
        if (function < 0)
            table->each[table->count++] = (inequality){
                table->watches - 1 - function, limit, limits->sign[limit], limits->level[limit], 1};
        /* A period's price is shared among its points. So far each has its share of a step. */
        double shares = 0;
        for (int i = 0; i < table->count; i++)
            if (table->each[i].limit == limit) shares += table->each[i].price;
        for (int i = 0; i < table->count; i++)
            if (table->each[i].limit == limit)
                table->each[i].price *= h * limits->price[limit] / shares;
    }
    while (table->count % NODE_GROUP)
        table->each[table->count++] = (inequality){.limit = -1, .price = INFINITY};
    return 1;
}

RARE int make_buffers(oh_stage *it, memory_pool *pool)
{
    const size_t watches = (size_t)it->inequalities.watches, padded = ROUND_UP(PLANT_NZ, LANES);
    const size_t sources = (size_t)source_count(&it->inequalities), group = NODE_GROUP * watches;
    const size_t own = sources + it->inequalities.count + group * (NZ_PADDED + 1);
    double *next = it->buffers = zeroed_new(pool, (own + group * (padded + 2)) * sizeof *next);
    if (!next) return 0;
    it->inequalities.scratch = next, it->changes = next += sources;
    it->watches.values = next += it->inequalities.count;
    it->watches.slopes = (void *)(next += group);
    next += group * NZ_PADDED;
#if REMEMBERS_INPUT
    segment_group *groups[] = {&it->map.of_lag, &it->map.of_main};
    for (int part = 0; part < 2; part++) {
        const size_t count = NODE_GROUP * (size_t)(part ? it->map.main : it->map.lag).watches;
        groups[part]->values = next, groups[part]->multipliers = next + count;
        groups[part]->slopes = (void *)(next + 2 * count);
        next += count * (padded + 2);
    }
#endif
    return 1;
}

RARE oh_stage *make_stage(memory_pool *pool, const oh_setup *setup, const oh_limits *limits)
{
    oh_stage *it = zeroed_new(pool, sizeof *it);
    if (!it) return NULL;
    for (int e = 0; e < NU * NU; e++)
        it->map.rate_weight[e / NU][e % NU] = setup->h * limits->rate_weight[e];
    if (make_segments(&it->map, pool, setup, limits->lag)
        && (!CONSTRAINED || list_inequalities(it, pool, limits, setup->h))
        && make_buffers(it, pool))
        return it;
    oh_stage_free(it);
    return NULL;
}

#endif
