/* A controller's memory: what it keeps from one period to the next, and its workspace. */
#ifndef OPTIHOLD_ONLINE_STATE_H
#define OPTIHOLD_ONLINE_STATE_H

#include "newton.h"
#include "online.h"
#include "online_tuning.h"
#include "stage_setup.h"

/* Whether multipliers come with a guess. */
typedef enum { GUESSED, REFINED } plan_quality;

typedef struct {
    int has_state;     /* whether x has been measured or estimated */
    int has_started;   /* whether the start-up iterations have been spent */
    int iterations;    /* of the last step */
    int has_plan;      /* whether the plan may stand in for a failed iteration */
    int is_warm;       /* whether it may serve as a guess */
    int plan_age;      /* periods since it was refined */
    int riccati_left;  /* periods in which to go on improving S and K */
    int target_status; /* at the present parameters */
    int useless_estimates; /* in a row, for which no steady state was found */
    int restarts;      /* fresh guesses that have failed in a row */
    double failed_at;  /* the squared distance from the target where the last of those did */
    double x[PLANT_NX];
    double target[NZ], departure[NZ]; /* the steady state, and that less the written one */
    double planned_target[NX];
    double S[NX * NX], K[NU * NX];
} carried;

typedef struct {
    void *home; /* where the pointers below were made for */
    carried last;

    /* These point to kept memory. */
    double *constants, *margins, *duals;
    double (*inputs)[NU]; /* the last delay + 2 that were computed, oldest first */
    trajectory plan;

    /* The rest is made anew wherever the memory is copied to. */
    oh_controller settings;
    oh_stage *stage;
    oh_estimator *estimator;
    problem problem;
    budget account;
    newton core;
    double *wanted;           /* constants, with this period's parameters */
    double (*path)[PLANT_NX]; /* the states from now until the next input arrives */
    double (*earlier)[NU];    /* for the law */
    double *limit_values, *limit_slopes, *spare_duals;
} online;

#define EACH_PLANT_STATE(i) for (int i = 0; i < PLANT_NX; i++)

OUTLINE int are_finite(const double *values, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += values[i] * 0.0;
    return sum == 0;
}

INLINE double *last_input(const online *it) { return it->inputs[it->settings.delay + 1]; }

/* A stage's z as the plant's (x, u), and back for a steady state. */
OUTLINE void to_plant(const double *z, double *of_plant)
{
    memcpy(of_plant, z, PLANT_NX * sizeof *z);
    memcpy(of_plant + PLANT_NX, z + NX, NU * sizeof *z);
}

OUTLINE void to_stage(const double *of_plant, double *z)
{
    memcpy(z, of_plant, PLANT_NZ * sizeof *z);
    memcpy(z + NX, of_plant + PLANT_NX, NU * sizeof *z);
}

/* Give the plant these constants, and its cost the present target. */
OUTLINE void retune(online *it, const double *constants)
{
    const stage_map *map = &it->stage->map;
    oh_period *const periods[] = {map->main.period, map->lag.period, map->sample};
    double centre[PLANT_NZ];
    to_plant(it->last.target, centre);
    memcpy(it->problem.centre, it->last.target, sizeof it->problem.centre);
    use_stages(&it->problem, &it->stage->map, &it->stage->inequalities);
    for (int part = 0; part < 3; part++)
        if (periods[part]) oh_period_retune(periods[part], constants, centre);
}

/* Move x over one period, in which the input `arriving` takes over from `before`. */
OUTLINE void advance_state(online *it, const double *before, const double *arriving, double *x)
{
    double z[NZ];
    stage_outcome reached;
    memcpy(z, x, PLANT_NX * sizeof *z);
    if (REMEMBERS_INPUT) memcpy(z + PLANT_NX, before, NU * sizeof *z);
    memcpy(z + NX, arriving, NU * sizeof *z);
    stage_outcomes(&it->stage->map, it->problem.steps, 1, z, &reached, NULL);
    memcpy(x, reached.next, PLANT_NX * sizeof *z);
}

/* Every node at z, with no multipliers. */
OUTLINE void hold_still(trajectory *at, int periods, const double *z)
{
    at->periods = periods;
    for (int k = 0; k <= periods; k++) memcpy(at->z[k], z, sizeof *at->z);
    memset(at->p, 0, (size_t)(periods + 1) * sizeof *at->p);
}

/* Linearise one period from z, as the iterate's first. Returns its squared defect at rest. */
OUTLINE double linearise_at_rest(online *it, const double *z, double *defect)
{
    newton *core = &it->core;
    double sum = 0;
    hold_still(&core->iterate, 1, z);
    evaluate(core, 0, JACOBIANS);
    for (int i = 0; i < NX; i++) {
        defect[i] = core->linearisation.outcomes->next[i] - z[i];
        sum += it->problem.metric[i] * square(defect[i]);
    }
    return sum;
}

#endif
