/* Drives a plant's C without Python, for test_aarch64.py. Input and output are raw doubles. */
#include <stdio.h>
#include <stdlib.h>

#include "optihold.h"

/* The next array on standard input, which comes after its length. */
static double *array(void)
{
    double length, *values;
    if (fread(&length, sizeof length, 1, stdin) != 1) exit(2);
    values = malloc(((size_t)length + 1) * sizeof *values);
    if (fread(values, sizeof *values, (size_t)length, stdin) != (size_t)length) exit(2);
    return values;
}

static double number(void) { return *array(); }

static void report(const double *values, size_t count)
{
    fwrite(values, sizeof *values, count, stdout);
}

static void expand_periods(const oh_setup *setup, size_t n, size_t m)
{
    const size_t count = (size_t)number(), square = (n + m) * (n + m);
    const double *x = array(), *u = array(), *p = array();
    const size_t widths[OH_OUTPUTS] = {
        [OH_NEXT] = n,         [OH_DX] = n * n,            [OH_DU] = n * m,
        [OH_GRADIENT] = n + m, [OH_GAUSS_NEWTON] = square, [OH_CURVATURE] = square,
    };
    double *output[OH_OUTPUTS] = {0};
    for (int kind = 0; kind < OH_OUTPUTS; kind++)
        if (widths[kind]) output[kind] = malloc(count * widths[kind] * sizeof(double));
    if (!oh_evaluate(oh_period_new(setup, 1), count, x, u, p, output)) exit(3);
    for (int kind = 0; kind < OH_OUTPUTS; kind++)
        if (widths[kind]) report(output[kind], count * widths[kind]);
}

static void solve(const oh_setup *setup, size_t m)
{
    oh_regulator regulator;
#define READ_ARRAY(name, entries) regulator.name = array();
#define READ_NUMBER(type, name) regulator.name = (type)number();
    OH_REGULATOR_ARRAYS(READ_ARRAY) OH_REGULATOR_NUMBERS(READ_NUMBER)
    oh_limits limits;
#define READ_LIMITS_ARRAY(name, entries) limits.name = array();
#define READ_LIMITS_NUMBER(type, name) limits.name = (type)number();
    OH_LIMITS_ARRAYS(READ_LIMITS_ARRAY) OH_LIMITS_NUMBERS(READ_LIMITS_NUMBER)
    const oh_options options = {.tolerance = 1e-8, .max_iterations = 100, .max_horizon = 1000};
    oh_summary summary;
    double u0[m];
    oh_solve(oh_solver_new(setup, &regulator, &limits), &options, (oh_interrupt){0}, array(),
             &(oh_guess){0}, &summary, u0);
    report(&summary.cost, 1);
}

int main(void)
{
    const oh_dimensions sizes = oh_sizes();
    const double lanes = sizes.lanes;
    oh_setup setup = {.cost_kind = OH_QUADRATIC_COST, .intersample = 1};
    setup.h = number();
    setup.steps = (int)number();
    setup.parameters = array();
    setup.centre = array();
    setup.weights = array();
    report(&lanes, 1);
    expand_periods(&setup, sizes.states, sizes.inputs);
    solve(&setup, sizes.inputs);
    return 0;
}
