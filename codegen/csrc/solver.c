/* The solver's entry points. This unit knows the plant's sizes, and nothing else of it. */
#include "step_count.h"

oh_solver *oh_solver_new(const oh_setup *setup, const oh_regulator *regulator)
{
    oh_solver *s = calloc(1, sizeof *s);
    if (!s) return NULL;
    s->setup = *setup;
    s->end_weight = 1;
    s->regulator = *regulator;
    if (s->regulator.probes > MAX_PROBES) s->regulator.probes = MAX_PROBES;
    memcpy(s->centre, setup->centre, sizeof s->centre);
    memcpy(s->metric, regulator->metric, sizeof s->metric);
    s->smooth = oh_sizes().smooth;
    s->squared_resolution = DBL_MIN;
    for (int i = 0; i < NZ; i++)
        s->squared_resolution += 1e-28 * s->metric[i] * s->centre[i] * s->centre[i];
    for (int j = 0; j < NU; j++)
        s->bounded |= isfinite(regulator->lower[j]) || isfinite(regulator->upper[j]);
    s->constant_cost_hessian = setup->cost_kind == OH_QUADRATIC_COST && !setup->intersample;
    for (int e = 0; s->constant_cost_hessian && e < NZ * NZ; e++)
        s->cost_hessian.row[e / NZ][e % NZ] = 2 * setup->h * setup->weights[e];
    if (use_steps(s, setup->steps)) return s;
    oh_solver_free(s);
    return NULL;
}

void oh_solver_free(oh_solver *s)
{
    if (!s) return;
    void *array[NODE_ARRAYS], *memory;
    size_t bytes[NODE_ARRAYS];
    list_arrays(s, array, bytes);
    for (int i = 0; i < NODE_ARRAYS; i++) {
        memcpy(&memory, array[i], sizeof memory);
        aligned_free(memory);
    }
    oh_period_free(s->period);
    free(s);
}

void oh_solve(oh_solver *s, const oh_options *options, const double *x0, const double *guess,
              int guess_periods, double summary[OH_SUMMARY], double *u0)
{
    findings found = {OH_NOT_FINITE};
    s->options = options;
    s->iterations = 0, s->work = 0;
    s->random = options->seed;
    memcpy(s->start, x0, sizeof s->start);
    int steps;
    const int status = search_with_enough_steps(s, &found, guess, guess_periods, &steps);
    const path *best = status == OH_CONVERGED ? &s->best : NULL;
    summary[OH_STATUS] = status;
    summary[OH_PERIODS] = best ? best->periods : s->now.periods;
    summary[OH_STEPS] = steps;
    summary[OH_ITERATIONS] = s->iterations;
    summary[OH_TOTAL_COST] = best ? best->cost : NAN;
    summary[OH_SECOND_ORDER] = best && best->second_order;
    summary[OH_TAIL_ERROR] = best ? best->tail_error : NAN;
    summary[OH_INTEGRATION_ERROR] = best ? best->integration_error : NAN;
    summary[OH_LOCAL_OPTIMA] = found.optima;
    summary[OH_WORK] = s->work;
    for (int j = 0; j < NU; j++) u0[j] = best ? best->z[0][NX + j] : NAN;
}

/* du/dx of node k: the eliminated rows, solved from the first input to the last. */
RARE void write_gains(const oh_solver *s, int k, double *gain, double *free_u, double *free_gain)
{
    const policy *at = s->policies + k;
    for (int j = 0; j < NU; j++) {
        const bound_state *bound = s->bounded && s->bounds[k][j].side ? &s->bounds[k][j] : NULL;
        /* A saturated input's pivot need not be positive; the equilibrium's stands in. */
        const double inverse = at->inverse_pivot[j] > 0 && at->inverse_pivot[j] < INFINITY
                                   ? at->inverse_pivot[j] : 0.5 / s->metric[NX + j];
        free_u[j] = s->best.z[k][NX + j];
        if (bound) free_u[j] += bound->side * fabs(bound->multiplier) * inverse;
        for (int i = 0; i < NX; i++) {
            double slope = at->row[j][i];
            for (int l = 0; l < j; l++) slope += at->row[j][NX + l] * gain[l * NX + i];
            free_gain[j * NX + i] = -slope * inverse;
            gain[j * NX + i] = bound ? 0 : -slope * inverse;
        }
    }
}

/* Linearise at the solution itself, for the gains and for a residual that is measured. */
OUTLINE void revisit_best(oh_solver *s)
{
    copy_path(&s->now, &s->best);
    evaluate(s, &s->now, 0, 2);
    if (!find_step(s, EXACT)) {
        find_step(s, GAUSS_NEWTON);
        return;
    }
    const double extent = squared_extent(s, &s->now);
    const double size = extent > 0 ? sqrt(survey_step(s).squared / extent) : 0;
    if (size < 1e-3) take_step(s, 1, &s->best), s->best.residual = size;
}

void oh_trajectory(oh_solver *s, double *out)
{
    const int N = s->best.periods;
    revisit_best(s);
    double *x = out, *u = x + (N + 1) * NX, *p = u + N * NU, *to_go = p + (N + 1) * NX;
    double *gain = to_go + N + 1, *free_u = gain + N * NU * NX, *free_gain = free_u + N * NU;
    double *state_cost = free_gain + N * NU * NX, unused[NX];
    memcpy(p, s->best.p, (size_t)(N + 1) * sizeof *s->best.p);
    to_go[N] = end_cost(s, s->best.z[N], unused);
    *state_cost = 0;
    for (int k = N; k >= 0; k--) {
        memcpy(x + k * NX, k ? s->best.z[k] : s->start, NX * sizeof *x);
        if (k == N) continue;
        memcpy(u + k * NU, s->best.z[k] + NX, NU * sizeof *u);
        to_go[k] = to_go[k + 1] + s->outcomes[k].cost;
        *state_cost += s->outcomes[k].state_cost;
        write_gains(s, k, gain + k * NU * NX, free_u + k * NU, free_gain + k * NU * NX);
    }
    to_go[0] = s->best.cost;
    state_cost[1] = s->best.residual;
}

double oh_tail_error(oh_solver *s, const double *x)
{
    return use_steps(s, s->setup.steps) ? probe_tail(s, x).error : NAN;
}

double oh_integration_error(oh_solver *s, int periods, const double *z, const double *p)
{
    if (!reserve(s, periods) || !use_steps(s, s->setup.steps)) return NAN;
    s->now.periods = periods;
    forget_tail(&s->now);
    memcpy(s->now.z, z, (size_t)(periods + 1) * sizeof *s->now.z);
    memcpy(s->now.p, p, (size_t)(periods + 1) * sizeof *s->now.p);
    evaluate(s, &s->now, 0, 0);
    s->now.cost = measure(s, &s->now).cost;
    return integration_error(s);
}
